import type { Node } from '../../../graph/model.js';
import type { Kernel } from '../kernel.js';
import { batchNormGrad } from './norms/batch-norm-grad.js';
import { batchNorm } from './norms/batch-norm.js';
import { allReduce } from './collectives.js';
import { convWeightGrad } from './conv-weight-grad.js';
import { ctcLoss, ctcLossGrad } from './losses/ctc-loss.js';
import { dropBlock } from './spatial/drop-block.js';
import { roiAlign } from './spatial/roi-align.js';
import { roiPool, roiPoolGrad } from './spatial/roi-pool.js';
import { sigmoidFocalLoss } from './losses/sigmoid-focal-loss.js';
import { smoothL1Loss } from './losses/smooth-l1-loss.js';
import { softmaxFocalLoss } from './losses/softmax-focal-loss.js';

export interface KernelEntry {
  readonly run: Kernel;
  readonly inputs: number;
}

/** For standard operators that we run ourselves. It never reaches a file. */
export const WEBGPU_DOMAIN = 'ai.dragon.webgpu';

const KERNELS = new Map<string, KernelEntry>([
  ['ai.dragon::SmoothL1Loss', { run: smoothL1Loss.forward, inputs: 4 }],
  ['ai.dragon::SigmoidFocalLoss', { run: sigmoidFocalLoss.forward, inputs: 2 }],
  ['ai.dragon::SoftmaxFocalLoss', { run: softmaxFocalLoss.forward, inputs: 2 }],
  ['ai.dragon::CTCLoss', { run: ctcLoss, inputs: 2 }],
  ['ai.dragon::RoiPool', { run: roiPool, inputs: 2 }],
  ['ai.dragon::DropBlock2d', { run: dropBlock, inputs: 3 }],
  ['ai.dragon::SyncBatchNorm', { run: batchNorm, inputs: 5 }],
  ['ai.dragon.training::SmoothL1LossGrad', { run: smoothL1Loss.backward, inputs: 5 }],
  ['ai.dragon.training::SigmoidFocalLossGrad', { run: sigmoidFocalLoss.backward, inputs: 3 }],
  ['ai.dragon.training::SoftmaxFocalLossGrad', { run: softmaxFocalLoss.backward, inputs: 3 }],
  ['ai.dragon.training::CTCLossGrad', { run: ctcLossGrad, inputs: 3 }],
  ['ai.dragon.training::RoiPoolGrad', { run: roiPoolGrad, inputs: 3 }],
  ['ai.dragon.training::DropBlock2dGrad', { run: dropBlock, inputs: 3 }],
  ['ai.dragon.training::SyncBatchNormGrad', { run: batchNormGrad, inputs: 4 }],
  ['ai.dragon.training::AllReduce', { run: allReduce, inputs: 1 }],
  [`${WEBGPU_DOMAIN}::ConvWeightGrad`, { run: convWeightGrad, inputs: 2 }],
  [
    `${WEBGPU_DOMAIN}::SyncBatchNormRelu`,
    { run: (context, inputs) => batchNorm(context, inputs, true), inputs: 5 },
  ],
  [`${WEBGPU_DOMAIN}::SyncBatchNormReluGrad`, { run: batchNormGrad, inputs: 5 }],
  [`${WEBGPU_DOMAIN}::RoiAlign`, { run: roiAlign, inputs: 3 }],
]);

export function findKernel({ domain, opType }: Node): KernelEntry | undefined {
  return KERNELS.get(`${domain}::${opType}`);
}
