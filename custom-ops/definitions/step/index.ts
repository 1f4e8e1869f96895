// The ops that the Trainer puts in the place of standard nodes, where the device has them. Those nodes define them.
import type { KernelOp } from '../custom-op.js';
import { convInputGrad, convWeightGrad } from './convolution-gradients.js';
import * as elementwise from './elementwise.js';
import * as normalization from './normalization.js';
import * as pooling from './pooling.js';
import * as products from './products.js';
import { recurrence, recurrenceGrad } from './recurrence.js';
import { roiAlignGrad } from './regions.js';
import { LIST_UPDATE_OPS, UPDATE_OPS } from './updates.js';

/** What a fused, channels-last step is made of. */
export const FUSED_OPS: readonly KernelOp[] = [
  elementwise.elementwise,
  elementwise.elementwiseSum,
  elementwise.permute,
  normalization.layerNorm,
  normalization.layerNormGrad,
  normalization.nhwcBatchNorm,
  normalization.nhwcBatchNormAddRelu,
  normalization.nhwcBatchNormAddReluGrad,
  normalization.nhwcBatchNormGrad,
  normalization.nhwcBatchNormMaxPool,
  normalization.nhwcBatchNormMaxPoolGrad,
  normalization.nhwcGroupNorm,
  normalization.nhwcGroupNormGrad,
  ...Object.values(pooling),
  ...Object.values(products),
  ...UPDATE_OPS,
];

/** For a device that leaves the convolutions themselves to onnxruntime. */
export const CONVOLUTION_GRADIENT_OPS: readonly KernelOp[] = [convInputGrad, convWeightGrad];

/** For a device on which each dispatch and each read-back is dear. They have no native kernels. */
export const DISPATCH_SAVING_OPS: readonly KernelOp[] = [
  ...LIST_UPDATE_OPS,
  recurrence,
  recurrenceGrad,
  roiAlignGrad,
];

export const STEP_OPS: readonly KernelOp[] = [
  ...FUSED_OPS,
  ...CONVOLUTION_GRADIENT_OPS,
  ...DISPATCH_SAVING_OPS,
];

/** The keys of the step ops that a device has. */
export type StepOps = ReadonlySet<string>;

export function stepOpsOf(ops: readonly KernelOp[]): StepOps {
  return new Set(ops.map(({ key }) => key));
}

export const NO_STEP_OPS: StepOps = new Set();

export function hasAll(stepOps: StepOps, ops: readonly KernelOp[]): boolean {
  return ops.every(({ key }) => stepOps.has(key));
}
