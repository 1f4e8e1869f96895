import { tensorOf, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import type { Case } from './cases.js';

/** One of our tensors, one of onnxruntime's, or one from a case's JSON. */
export interface TensorLike {
  type: string;
  dims: readonly number[];
  data: unknown;
}

const numbersOf = (tensor: TensorLike) => toNumbers(tensor as TensorData);

/** The conformance rule: equal type and shape, and |got - expected| <= tolerance * max|expected| + 1e-6. */
export function expectClose(
  got: TensorLike | undefined,
  expected: TensorLike,
  label = 'tensor',
  tolerance = 1e-4,
): void {
  if (!got) throw new Error(`${label} is missing`);
  const [gotKind, expectedKind] = [got, expected].map(({ type, dims }) => `${type}[${dims}]`);
  if (gotKind !== expectedKind) throw new Error(`${label} is ${gotKind}, expected ${expectedKind}`);
  const [values, wanted] = [numbersOf(got), numbersOf(expected)];
  const least = expected.dims.length === 0 ? 1 : 0;
  const largest = wanted
    .filter(Number.isFinite)
    .reduce((most, value) => Math.max(most, Math.abs(value)), least);
  const bound = tolerance * largest + 1e-6;
  const at = wanted.findIndex(
    (value, i) => !Object.is(values[i], value) && !(Math.abs(values[i] - value) <= bound),
  );
  if (at >= 0) throw new Error(`${label}[${at}] is ${values[at]}, expected ${wanted[at]} within ${bound}`);
}

export function expectAllClose(
  got: Record<string, TensorLike>,
  expected: Record<string, TensorLike>,
  tolerance?: number,
): void {
  for (const [name, tensor] of Object.entries(expected)) expectClose(got[name], tensor, name, tolerance);
}

/** The rows of `got`, each moved to the place of the nearest expected row that is still free. */
function inOrderOf(got: TensorLike, expected: TensorLike): TensorLike {
  if (`${got.dims}` !== `${expected.dims}`) return got;
  const width = expected.dims.at(-1)!;
  const [free, wanted] = [got, expected]
    .map(numbersOf)
    .map((values) =>
      Array.from({ length: values.length / width }, (_, row) => values.slice(row * width, (row + 1) * width)),
    );
  const rows = wanted.flatMap((row) => {
    const distances = free.map((other) => other.reduce((sum, value, i) => sum + Math.abs(value - row[i]), 0));
    return free.splice(distances.indexOf(Math.min(...distances)), 1)[0];
  });
  return tensorOf(got.type as TensorData['type'], got.dims, rows);
}

export function expectSameRows(
  got: TensorLike,
  expected: TensorLike,
  label?: string,
  tolerance?: number,
): void {
  expectClose(inOrderOf(got, expected), expected, label, tolerance);
}

/** By the case's own tolerance, and in any order where it says that rows have none. */
export function expectRecorded(
  got: Record<string, TensorLike>,
  recorded: Case,
  expected = recorded.outputs,
): void {
  for (const [name, tensor] of Object.entries(expected))
    (recorded.unordered_rows?.includes(name) ? expectSameRows : expectClose)(
      got[name],
      tensor,
      name,
      recorded.tolerance,
    );
}
