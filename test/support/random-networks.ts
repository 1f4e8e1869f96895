// Holds one step on a network of test/judges/random_networks to what PyTorch recorded for it.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { readNpz } from '../../graph/files/npz.js';
import { toNumbers } from '../../graph/tensor/tensor.js';
import type { TrainerOptions, WeightDecision } from '../../node.js';
import { descentsBetween, OPTIONS } from '../training/step/fusions/compare.js';
import type { Tensors } from './cases.js';
import type { TensorLike } from './compare.js';

interface Notes {
  description: string;
  options: TrainerOptions;
  /** Why PyTorch wrote no file, or one that stock onnxruntime does not run to PyTorch's loss. */
  badExport?: string;
  loss: number;
  /** By parameter: how far PyTorch's own float32 gradient is from float64's. */
  rounding: Record<string, number>;
}

/** A parameter and its gradient, or a running mean and its next value. */
interface Expected {
  name: string;
  before: number[];
  result: number[];
  bound: number;
}

export interface Stepped {
  losses: number[];
  weights: readonly WeightDecision[];
  before: Record<string, TensorLike>;
  after: Record<string, TensorLike>;
}

const TOLERANCE = 1e-4;

const largest = (values: number[]) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
const isFresh = (values: number[]) =>
  values.every((value) => value === values[0] && Number.isInteger(4 * value));

export function readNotes(folder: string, seed: number): Notes {
  return JSON.parse(readFileSync(join(folder, `${seed}.json`), 'utf8'));
}

export function readNetwork(folder: string, seed: number) {
  const notes = readNotes(folder, seed);
  const arrays = readNpz(readFileSync(join(folder, `${seed}.npz`)));
  const tensors = [...arrays.keys()]
    .filter((key) => key.startsWith('before/'))
    .map((key) => {
      const name = key.slice('before/'.length);
      return { name, before: toNumbers(arrays.get(key)!), result: toNumbers(arrays.get(`result/${name}`)!) };
    });
  // A bias before a norm has no gradient but rounding, which is in proportion to the other gradients.
  const floor = 1e-6 * largest(tensors.map(({ result }) => largest(result)));
  const expected = tensors.map((tensor) => ({
    ...tensor,
    bound: Math.max(TOLERANCE * largest(tensor.result), 10 * (notes.rounding[tensor.name] ?? 0), floor),
  }));
  const plain = (name: string) => ({ ...arrays.get(name)! });
  return {
    model: new Uint8Array(readFileSync(join(folder, `${seed}.onnx`))),
    feeds: { x: plain('x'), target: plain('target') } as Tensors,
    options: { loss: 'loss', optimizer: OPTIONS.optimizer, logSeverityLevel: 4, ...notes.options } as const,
    faultsOf: (stepped: Stepped) => faultsOf(stepped, notes.loss, expected),
  };
}

/**
 * Exporters rename, transpose, cut and join parameters, so each element is found by its value, which no other has.
 * Only fresh scales, slopes and biases of norms are alike, and each of those takes the nearest gradient that is left.
 */
function faultsOf({ losses: [loss], weights, before, after }: Stepped, exact: number, expected: Expected[]) {
  const faults = new Map<string, string>();
  if (!(Math.abs(loss - exact) <= TOLERANCE * Math.max(Math.abs(exact), 1)))
    faults.set('The loss', `is ${loss}, not ${exact}`);
  const fresh = new Set(expected.filter((tensor) => isFresh(tensor.before)));
  const places = new Map(
    expected
      .filter((tensor) => !fresh.has(tensor))
      .flatMap((tensor) => tensor.before.map((value, i) => [value, [tensor, i]] as const)),
  );
  const unmet = new Set(places.keys());
  const compare = (got: number, { name, result, bound }: Expected, i: number) => {
    if (!(Math.abs(got - result[i]) <= bound) && !faults.has(name))
      faults.set(name, `has ${got} at ${i}, not ${result[i]} within ${bound}`);
  };

  const stored = weights.filter(({ name }) => name in before);
  const results = descentsBetween(stored, before, after);
  for (const { name, trained, reason } of stored) {
    const [values, got] = [before[name].data, results[name].data].map((data) => [...(data as Float32Array)]);
    if (!trained && !(reason.startsWith('a running statistic') && places.has(values[0]))) continue;
    const distance = ({ result }: Expected) => largest(result.map((value, i) => value - got[i]));
    const [twin] = [...fresh]
      .filter((tensor) => `${tensor.before}` === `${values}`)
      .sort((a, b) => distance(a) - distance(b));
    fresh.delete(twin);
    values.forEach((value, i) => {
      const place = twin ? ([twin, i] as const) : places.get(value);
      if (place) compare(got[i], ...place);
      else faults.set(name, 'is trained, and PyTorch has no such parameter');
      unmet.delete(value);
    });
  }
  for (const { name } of [...fresh, ...[...unmet].map((value) => places.get(value)![0])])
    faults.set(name, 'is not trained');
  return Array.from(faults, (fault) => fault.join(' '));
}
