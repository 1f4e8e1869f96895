import { fromFloat16 } from '../../graph/tensor/float16.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import { median } from './median.js';
import type { Tensors } from './workload.js';

function valueAt({ type, data }: TensorData, i: number): number {
  return type === 'float16' ? fromFloat16(Number(data[i])) : Number(data[i]);
}

/** The largest difference, as a share of the largest expected value. NaN if either has one. */
function difference(got: TensorData, expected: TensorData): number {
  let [gap, largest] = [0, Number.MIN_VALUE];
  for (let i = 0; i < expected.data.length; i++) {
    gap = Math.max(gap, Math.abs(valueAt(got, i) - valueAt(expected, i)));
    largest = Math.max(largest, Math.abs(valueAt(expected, i)));
  }
  return gap / largest;
}

/** Throws unless we have each of the other contender's results, to within `tolerance`. */
export function checkAgreement(label: string, ours: Tensors, theirs: Tensors, tolerance: number): void {
  if (Object.keys(theirs).length === 0) throw new Error(`${label}: there are no results to compare.`);
  for (const [name, expected] of Object.entries(theirs)) {
    if (`${ours[name]?.dims}` !== `${expected.dims}`) {
      throw new Error(`${label}: ${name} is [${expected.dims}], and ours is [${ours[name]?.dims}].`);
    }
    const gap = difference(ours[name], expected);
    if (!(gap <= tolerance))
      throw new Error(`${label}: ${name} differs from ours by ${gap} of its largest value.`);
  }
}

/** For each weight, its gradient's distance from the exact one, as a share of that one's length. */
function gradientErrors(gradients: Tensors, exact: Tensors): [name: string, error: number][] {
  const length = (tensor: TensorData, origin?: TensorData): number => {
    let squares = 0;
    for (let i = 0; i < tensor.data.length; i++)
      squares += (valueAt(tensor, i) - (origin ? valueAt(origin, i) : 0)) ** 2;
    return Math.sqrt(squares);
  };
  const lengths = Object.values(exact).map((gradient) => length(gradient));
  // Some gradients are zero in theory, such as that of a bias before a batch norm. They get the typical length.
  const typical = median(lengths);
  return Object.entries(exact).map(([name, gradient], i) => [
    name,
    `${gradients[name]?.dims}` === `${gradient.dims}`
      ? length(gradients[name], gradient) / (lengths[i] < 1e-9 * typical ? typical : lengths[i])
      : NaN,
  ]);
}

/** The largest error of any weight's gradient. */
export interface GradientCheck {
  weights: number;
  ours: number;
  pytorch: number;
}

/**
 * Throws unless each of our gradients is within 1e-4 of float64's, or within ten times PyTorch's own worst error. That
 * is far more in a deep network of Relus, where rounding puts some values on the other side of zero.
 */
export function checkGradients(label: string, ours: Tensors, theirs: Tensors, exact: Tensors): GradientCheck {
  const worst = (errors: [string, number][]): number => Math.max(...errors.map(([, error]) => error));
  const [errors, pytorch] = [gradientErrors(ours, exact), worst(gradientErrors(theirs, exact))];
  for (const [name, error] of errors) {
    if (!(error <= Math.max(1e-4, 10 * pytorch)))
      throw new Error(
        `${label}: the gradient of ${name} is off by ${error}, and PyTorch's by ${pytorch} at most.`,
      );
  }
  return { weights: errors.length, ours: worst(errors), pytorch };
}
