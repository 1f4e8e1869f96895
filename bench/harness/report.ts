// The figures as Markdown, for the terminal and for docs/performance.md.
import { cpus } from 'node:os';
import { runtimeInfo } from '../../custom-ops/node/index.js';
import type { Python } from './contender.js';
import type { Figures, Measurement } from './measure.js';
import { THREADS, type Workload } from './workload.js';

export interface Results {
  measurements: Measurement[];
  copyRate: number;
  python?: Python;
}

type Column = [heading: string, cell: (measurement: Measurement) => string | undefined | 0];

export const rounded = (value: number): string =>
  value >= 100 ? value.toFixed(0) : value.toPrecision(value >= 10 ? 3 : 2);
const times = (ratio: number): string => `${rounded(ratio)}x`;
const gigabytes = (rate: number): string => `${(rate / 1e9).toFixed(0)} GB/s`;
const megabytes = (bytes?: number): string | undefined | 0 => bytes && `${(bytes / 1e6).toFixed(0)} MB`;

export function duration({ milliseconds }: Figures): string {
  return milliseconds < 0.1 ? `${rounded(milliseconds * 1000)} µs` : `${rounded(milliseconds)} ms`;
}

export function speedup(ours: Figures, theirs: Figures): string {
  return times(theirs.milliseconds / ours.milliseconds);
}

/** The faster of eager and compiled PyTorch. */
export function rivalOf({ pytorch, compiled }: Measurement): Figures | undefined {
  return compiled && compiled.milliseconds < pytorch!.milliseconds ? compiled : pytorch;
}

const NAME: Column = ['workload', ({ workload }) => workload.name];

const TIME_COLUMNS: Column[] = [
  NAME,
  ['work', ({ workload }) => workload.description],
  ['ours', ({ ours }) => duration(ours)],
  ['PyTorch', ({ pytorch }) => pytorch && duration(pytorch)],
  ['compiled', ({ compiled }) => compiled && duration(compiled)],
  ['speedup', (m) => m.pytorch && speedup(m.ours, rivalOf(m)!)],
  ['by means', (m) => m.pytorch && times(rivalOf(m)!.meanMilliseconds / m.ours.meanMilliseconds)],
  ['stock', ({ stock }) => stock && duration(stock)],
  ['speedup', ({ ours, stock }) => stock && speedup(ours, stock)],
];

function memoryColumns(copyRate: number): Column[] {
  const rate = ({ bytesMoved, ours }: Measurement): number => bytesMoved! / (ours.milliseconds / 1000);
  return [
    NAME,
    ['traffic', (m) => m.bytesMoved && gigabytes(rate(m))],
    ['of a copy', (m) => m.bytesMoved && `${((100 * rate(m)) / copyRate).toFixed(0)}%`],
    ['peak, ours', ({ peaks }) => megabytes(peaks?.ours)],
    ['PyTorch', ({ peaks }) => megabytes(peaks?.pytorch)],
    ['larger batch', ({ growth }) => growth && `${growth.batch}x`],
    ['its time', ({ growth }) => growth && times(growth.time)],
    ['its peak', ({ growth }) => growth && times(growth.peak)],
  ];
}

const GRADIENT_COLUMNS: Column[] = [
  NAME,
  ['weights', ({ gradients }) => `${gradients!.weights}`],
  ['worst error, ours', ({ gradients }) => gradients!.ours.toExponential(1)],
  ['PyTorch', ({ gradients }) => gradients!.pytorch.toExponential(1)],
];

/** Leaves out the columns that are empty. */
function table(columns: Column[], rows: Measurement[]): string {
  if (rows.length === 0) return '';
  const filled = columns
    .filter(([, cell]) => rows.some(cell))
    .map(([heading, cell]) => {
      const cells = [heading, ...rows.map((row) => cell(row) || '')];
      const width = Math.max(3, ...cells.map((text) => text.length));
      return cells.map((text) => text.padEnd(width)).toSpliced(1, 0, '-'.repeat(width));
    });
  return filled[0].map((_, line) => `| ${filled.map((cells) => cells[line]).join(' | ')} |`).join('\n');
}

export function describeMachine(): string {
  return `${cpus()[0].model.trim()}, ${THREADS} threads, ${runtimeInfo().instructionSet}`;
}

/** By the name of their place in the page. */
export function sectionsOf({ measurements, copyRate, python }: Results): Map<string, string> {
  const rows = (name: Workload['table']): Measurement[] =>
    measurements.filter(({ workload }) => workload.table === name);
  const versions = `Node ${process.versions.node}, onnxruntime ${runtimeInfo().onnxruntime}, PyTorch ${python?.torchVersion ?? 'not used'}`;
  return new Map([
    [
      'machine',
      `Measured on ${describeMachine()}; ${versions}.\nA plain copy there moves ${gigabytes(copyRate)}.`,
    ],
    ['steps', table(TIME_COLUMNS.slice(0, -2), rows('steps'))],
    [
      'gradients',
      table(
        GRADIENT_COLUMNS,
        // Where PyTorch's own error is as large as the gradient, as in bfloat16, there is nothing to compare.
        measurements.filter(({ gradients }) => gradients && gradients.pytorch < 1),
      ),
    ],
    ['main', table(TIME_COLUMNS, rows('main'))],
    ['memory', table(memoryColumns(copyRate), [...rows('steps'), ...rows('main')])],
    ['variants', table(TIME_COLUMNS, rows('variants'))],
    ['overhead', table(TIME_COLUMNS, rows('overhead'))],
  ]);
}

/** Replaces what stands between `<!-- bench:NAME -->` and the next `<!-- /bench -->`. */
export function fillPage(page: string, sections: ReadonlyMap<string, string>): string {
  return page.replace(/<!-- bench:(\S+) -->.*?<!-- \/bench -->/gs, (old, name: string) =>
    sections.has(name) ? `<!-- bench:${name} -->\n\n${sections.get(name)}\n\n<!-- /bench -->` : old,
  );
}
