import { toNumbers, type TensorData } from '../../graph/tensor/tensor.js';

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
