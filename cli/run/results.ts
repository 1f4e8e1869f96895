// Prints and writes the tensors that a run gave.
import { writeFileAtomically, type FileContents } from '../../graph/files/node-files.js';
import { npyParts } from '../../graph/files/npy.js';
import { writeNpz } from '../../graph/files/npz.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { range } from '../../graph/shapes/dims.js';
import { table } from '../../graph/table.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { elementCount, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { formatType, print } from '../print.js';
import { writes, type RunFlags } from './flags.js';
import type { Subject } from './model.js';

const PREVIEW_LENGTH = 6;
const SAMPLES_SHOWN = 10;

function slice(tensor: TensorData, start: number, length: number): number[] {
  return toNumbers({ type: tensor.type, dims: [length], data: tensor.data.subarray(start, start + length) });
}

function short(value: number): number {
  return Number.isInteger(value) ? value : Number(value.toPrecision(6));
}

function preview(tensor: TensorData): string {
  return (
    slice(tensor, 0, PREVIEW_LENGTH).map(short).join(' ') +
    (tensor.data.length > PREVIEW_LENGTH ? ' ...' : '')
  );
}

/** Where a tensor may be a score for each class of each sample, the best of the first samples. */
function bestScores(name: string, tensor: TensorData, names: readonly string[], top: number): string[] {
  const [samples, classes] = tensor.dims;
  if (!isFloat(tensor.type) || !(classes > 1) || elementCount(tensor.dims.slice(2)) !== 1) return [];
  const rows = range(0, Math.min(samples, SAMPLES_SHOWN)).map((sample) => {
    const scores = slice(tensor, sample * classes, classes);
    const best = range(0, classes)
      .sort((a, b) => scores[b] - scores[a])
      .slice(0, top);
    return [
      `sample ${sample}`,
      ...best.map(
        (label) => `${names.length === classes ? names[label] : `class ${label}`}: ${short(scores[label])}`,
      ),
    ];
  });
  return [
    '',
    `The best classes by ${name}:`,
    ...table(rows, '  '),
    ...(samples > rows.length ? [`  and ${samples - rows.length} more samples`] : []),
  ];
}

/** JSON has no NaN or Infinity, so those go as text. */
function asJson(results: Map<string, TensorData>, withData: boolean): object {
  const valuesOf = (tensor: TensorData): (number | string)[] =>
    toNumbers(tensor).map((value) => (Number.isFinite(value) ? value : String(value)));
  return Object.fromEntries(
    Array.from(results, ([name, tensor]) => [
      name,
      { type: tensor.type, dims: tensor.dims, data: withData ? valuesOf(tensor) : undefined },
    ]),
  );
}

function encode(results: Map<string, TensorData>, flags: RunFlags): FileContents {
  if (writes(flags, 'json')) return JSON.stringify({ outputs: asJson(results, true) });
  return writes(flags, 'npy') ? npyParts([...results.values()][0]) : writeNpz(results);
}

export async function showTensors(
  results: Map<string, TensorData>,
  { model, predicts, heads }: Subject,
  flags: RunFlags,
): Promise<void> {
  const { output: file, json, top = 3 } = flags;
  if (file) await writeFileAtomically(file, encode(results, flags));
  const names = (model && CLASSES.read(model)?.names) ?? [];
  const rankings = [...results]
    .map(([name, tensor]) => bestScores(name, tensor, names, top))
    .filter(({ length }) => length > 0);
  print(json, { outputs: asJson(results, !!json && !file), file }, [
    ...table([...results].map(([name, tensor]) => [name, formatType(tensor), preview(tensor)])),
    // With several, they are more likely boxes or features than classes.
    ...(rankings.length === 1 && predicts && heads.length > 0 ? rankings[0] : []),
    ...(file ? [`Wrote ${file}`] : []),
  ]);
}
