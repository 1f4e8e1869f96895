// Measures how conversion scales with operators and with weights. docs/formats.md gives the figures.
import { deepNet, GRAPH_WRITERS, heavyNet, WEIGHTS_WRITERS } from './convert/files.js';
import { measure } from './convert/measure.js';
import { describeMachine } from './harness/report.js';

const OPERATOR_COUNTS = [10_000, 40_000];
const WEIGHT_MEGABYTES = 500;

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
