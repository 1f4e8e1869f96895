// Measures how conversion scales with operators and with weights. docs/formats.md gives the figures.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { deepNet, GRAPH_WRITERS, heavyNet, WEIGHTS_WRITERS } from './convert/files.js';
import { describeMachine } from './harness/report.js';

const OPERATOR_COUNTS = [10_000, 40_000];
const WEIGHT_MEGABYTES = 500;
const ONCE = fileURLToPath(new URL('convert/once.ts', import.meta.url));

function measure(graph: string | Uint8Array, weights: Uint8Array): { seconds: number; megabytes: number } {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-bench-'));
  try {
    const paths = [graph, weights].map((content, i) => {
      writeFileSync(join(folder, String(i)), content);
      return join(folder, String(i));
    });
    // A child inherits its parent's peak memory, so a shell stands between them.
    const command = ['-c', '"$@"; exit', 'sh', process.execPath, ...process.execArgv, ONCE, ...paths];
    return JSON.parse(execFileSync('sh', command, { encoding: 'utf8' }));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function printRow(...cells: string[]): void {
  console.log(`| ${cells.join(' | ')} |`);
}

function printHeading(...cells: string[]): void {
  console.log();
  printRow(...cells);
  printRow(...cells.map(() => '---'));
}

console.log(describeMachine());

const deepNets = OPERATOR_COUNTS.map(deepNet);
printHeading('Graph', ...OPERATOR_COUNTS.map((count) => `${count.toLocaleString('en')} operators`));
for (const [format, write] of Object.entries(GRAPH_WRITERS)) {
  const runs = deepNets.map((net) => measure(write(net), WEIGHTS_WRITERS.pickle(net.weights)));
  printRow(format, ...runs.map(({ seconds }) => `${seconds.toFixed(2)} s`));
}

const heavy = heavyNet(WEIGHT_MEGABYTES);
printHeading(`${WEIGHT_MEGABYTES} MB of weights`, 'File', 'Time', 'Peak memory', 'Times the weights');
for (const [format, write] of Object.entries(WEIGHTS_WRITERS)) {
  const file = write(heavy.weights);
  const { seconds, megabytes } = measure(heavy.prototxt, file);
  const sizes = [file.length / 1e6, megabytes].map((size) => `${size.toFixed(0)} MB`);
  printRow(format, sizes[0], `${seconds.toFixed(2)} s`, sizes[1], (megabytes / WEIGHT_MEGABYTES).toFixed(1));
}
