// Times our backend beside PyTorch and stock onnxruntime. docs/performance.md gives the method.
import { Command, InvalidArgumentError } from 'commander';
import { readFileSync, writeFileSync } from 'node:fs';
import { runtimeInfo } from '../custom-ops/node/index.js';
import { drawChart } from './harness/chart.js';
import { findPython } from './harness/contender.js';
import { measureCopyRate } from './harness/copy-rate.js';
import { measure, type Measurement } from './harness/measure.js';
import { duration, fillPage, sectionsOf } from './harness/report.js';
import type { Workload } from './harness/workload.js';
import { WORKLOADS } from './workloads/index.js';

const PAGE = new URL('../docs/performance.md', import.meta.url);
const CHART = new URL('../docs/performance.svg', import.meta.url);

function count(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It must be a whole number above 0.');
  return Number(text);
}

const command = new Command('npm run bench --')
  .argument(
    '[workloads...]',
    'names of workloads or of tables (steps, main, variants, overhead); all by default',
  )
  .option('--rounds <count>', 'turns that each contender takes', count, 5)
  .option('--no-pytorch', 'leave PyTorch out')
  .option('--no-compiled', 'leave torch.compile out, which takes minutes for each network')
  .option('--no-stock', 'leave stock onnxruntime out')
  .option('--no-tenfold', 'leave out the runs with a larger batch')
  .option('--write', 'put the figures of a full run into docs/performance.md and its chart')
  .addHelpText(
    'after',
    `\nWorkloads:\n${WORKLOADS.map(({ name, description }) => `  ${name.padEnd(26)} ${description}`).join('\n')}`,
  )
  .parse();
const options = command.opts<{
  rounds: number;
  pytorch: boolean;
  compiled: boolean;
  stock: boolean;
  tenfold: boolean;
  write?: boolean;
}>();

function named(word: string): Workload[] {
  const found = WORKLOADS.filter(({ name, table }) => word === name || word === table);
  return found.length > 0 ? found : command.error(`There is no workload '${word}'. See --help.`);
}

const workloads = command.args.length > 0 ? [...new Set(command.args.flatMap(named))] : WORKLOADS;
const { backend, notice } = runtimeInfo();
if (backend !== 'native') command.error(`The benchmark needs the native kernels. ${notice}`);
const python = options.pytorch ? findPython() : undefined;
if (options.pytorch && !python)
  console.warn('PyTorch and its exports are left out: set PYTHON to a Python with torch and torchvision.');
if (
  options.write &&
  !(workloads === WORKLOADS && python && options.compiled && options.stock && options.tenfold)
) {
  command.error('--write needs a full run: all workloads and all contenders.');
}

const copyRate = await measureCopyRate();
const measurements: Measurement[] = [];
for (const workload of workloads.filter(({ exported }) => python || !exported)) {
  measurements.push(await measure(workload, { ...options, python }));
  console.warn(`${workload.name}: ${duration(measurements.at(-1)!.ours)}`);
}

const sections = sectionsOf({ measurements, copyRate, python });
console.log(`\n${[...sections.values()].filter(Boolean).join('\n\n')}`);
if (options.write) {
  writeFileSync(PAGE, fillPage(readFileSync(PAGE, 'utf8'), sections));
  writeFileSync(CHART, drawChart(measurements));
}
