// The ops that the Trainer puts in the place of standard nodes, on the native CPU kernels. Those nodes define them.
import type { KernelOp } from '../custom-op.js';
import * as elementwise from './elementwise.js';
import * as normalization from './normalization.js';
import * as pooling from './pooling.js';
import * as products from './products.js';
import { UPDATE_OPS } from './updates.js';

export const STEP_OPS: readonly KernelOp[] = [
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
