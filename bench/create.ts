// create.ts FILE...: what `Trainer.create` costs for ONNX files with one output. docs/performance.md gives the figures.
import { statSync } from 'node:fs';
import { basename } from 'node:path';
import { inFreshProcess } from './harness/fresh-process.js';
import { describeMachine } from './harness/report.js';

const ONCE = new URL('create/once.ts', import.meta.url);
const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(0)} MB`;

const paths = process.argv.slice(2);
if (paths.length === 0) throw new Error('Name ONNX files, such as those that bench/create/export.py writes.');
console.log(`${describeMachine()}\n`);
console.log('| model | file | time | CPU time | peak memory | times the file |');
console.log(`|${' --- |'.repeat(6)}`);
for (const path of paths) {
  const { seconds, cpuSeconds, bytes } = inFreshProcess<Record<string, number>>(ONCE, [path]);
  const { size } = statSync(path);
  const times = [seconds, cpuSeconds].map((time) => `${time.toFixed(1)} s`);
  const cells = [basename(path), megabytes(size), ...times, megabytes(bytes), (bytes / size).toFixed(1)];
  console.log(`| ${cells.join(' | ')} |`);
}
