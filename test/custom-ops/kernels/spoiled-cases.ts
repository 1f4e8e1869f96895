// Values on which a CPU kernel raises. A GPU kernel cannot, and must give NaN.
import { tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { Random } from '../../support/random.js';
import { ctc, dropBlock, roiPool, type Family, type KernelCase } from './cases.js';

export interface SpoiledCase {
  fault: string;
  node: KernelCase;
  /** What the CPU kernel says. */
  message: RegExp;
}

/** The op and its gradient op, with one element of one input replaced. */
function spoiled(
  family: Family,
  [dims, second]: Family['shapes'][0],
  input: string,
  at: number,
  value: number,
  message: RegExp,
): SpoiledCase[] {
  return family.make(new Random(5), dims, second, 1).map((node) => {
    const { type, dims, data } = node.inputs[input];
    const changed: TensorData = tensorOf(type, dims, Array.from(data as Float32Array).with(at, value));
    return {
      fault: `${value} in ${input} of ${node.op.definition.name}`,
      node: { ...node, inputs: { ...node.inputs, [input]: changed } },
      message,
    };
  });
}

export const SPOILED_CASES: SpoiledCase[] = [
  ...[6, -2, NaN].flatMap((label) =>
    spoiled(ctc, [[9, 3, 6], 2], 'labels', 0, label, /label .* at \[0, 0\]/),
  ),
  ...[2, -1, NaN].flatMap((image) => spoiled(roiPool, [[2, 3, 9, 11], 4], 'rois', 5, image, /row 1 of rois/)),
  ...spoiled(roiPool, [[2, 3, 9, 11], 4], 'rois', 7, NaN, /row 1 of rois/),
  ...[1.5, -0.1, NaN].flatMap((keep) =>
    spoiled(dropBlock, [[2, 5, 5, 3], 2], 'keep_prob', 0, keep, /keep_prob must/),
  ),
];
