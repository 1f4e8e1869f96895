import { fromFloat16 } from '../../graph/tensor/float16.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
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
