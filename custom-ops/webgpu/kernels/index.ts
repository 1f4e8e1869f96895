import { attribute } from '../../../graph/attributes.js';
import type { Node } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import * as ops from '../../definitions/index.js';
import { STEP_OPS, stepOpsOf, type StepOps } from '../../definitions/step/index.js';
import * as norms from '../../definitions/step/normalization.js';
import { nhwcMaxPool, nhwcMaxPoolGrad } from '../../definitions/step/pooling.js';
import { roiAlignGrad as roiAlignGradOp } from '../../definitions/step/regions.js';
import type { KernelEntry, Kernels } from '../kernel.js';
import { hasCodec } from '../shaders/elements.js';
import { ELEMENTWISE_KERNELS } from './arrays/elementwise.js';
import { INDEXING_KERNELS } from './arrays/indexing.js';
import { LAYOUT_KERNELS } from './arrays/layout.js';
import { REDUCTION_KERNELS } from './arrays/reductions.js';
import { allReduce } from './collectives.js';
import { ctcLoss, ctcLossGrad } from './losses/ctc-loss.js';
import { sigmoidFocalLoss } from './losses/sigmoid-focal-loss.js';
import { smoothL1Loss } from './losses/smooth-l1-loss.js';
import { softmaxFocalLoss } from './losses/softmax-focal-loss.js';
import { batchNormGrad } from './norms/batch-norm-grad.js';
import { batchNorm } from './norms/batch-norm.js';
import { groupNorm, groupNormGrad } from './norms/group-norm.js';
import { layerNorm, layerNormGrad } from './norms/layer-norm.js';
import { CONVOLUTION_KERNELS } from './products/convolution.js';
import { EINSUM_KERNELS } from './products/einsum.js';
import { MATRIX_KERNELS } from './products/matrices.js';
import { RECURRENCE_KERNELS } from './recurrence.js';
import { dropBlock } from './spatial/drop-block.js';
import { maxPool, maxPoolGrad } from './spatial/max-pool.js';
import { RESAMPLING_KERNELS } from './spatial/resample.js';
import { roiAlign, roiAlignGrad } from './spatial/roi-align.js';
import { roiPool, roiPoolGrad } from './spatial/roi-pool.js';
import { UPDATE_KERNELS } from './update.js';

const KERNELS = new Map<string, KernelEntry>(
  Object.entries({
    [ops.smoothL1Loss.key]: { run: smoothL1Loss.forward, inputs: 4 },
    [ops.smoothL1LossGrad.key]: { run: smoothL1Loss.backward, inputs: 5 },
    [ops.sigmoidFocalLoss.key]: { run: sigmoidFocalLoss.forward, inputs: 2 },
    [ops.sigmoidFocalLossGrad.key]: { run: sigmoidFocalLoss.backward, inputs: 3 },
    [ops.softmaxFocalLoss.key]: { run: softmaxFocalLoss.forward, inputs: 2 },
    [ops.softmaxFocalLossGrad.key]: { run: softmaxFocalLoss.backward, inputs: 3 },
    [ops.ctcLoss.key]: { run: ctcLoss, inputs: 2 },
    [ops.ctcLossGrad.key]: { run: ctcLossGrad, inputs: 3 },
    [ops.roiPool.key]: { run: roiPool, inputs: 2 },
    [ops.roiPoolGrad.key]: { run: roiPoolGrad, inputs: 3 },
    [ops.dropBlock2d.key]: { run: dropBlock, inputs: 3 },
    [ops.dropBlock2dGrad.key]: { run: dropBlock, inputs: 3 },
    [ops.syncBatchNorm.key]: { run: batchNorm, inputs: 5 },
    [ops.syncBatchNormGrad.key]: { run: batchNormGrad, inputs: 4 },
    [ops.allReduce.key]: { run: allReduce, inputs: 1 },

    [norms.nhwcBatchNorm.key]: { run: batchNorm },
    [norms.nhwcBatchNormGrad.key]: { run: batchNormGrad },
    [norms.nhwcBatchNormAddRelu.key]: { run: batchNorm },
    [norms.nhwcBatchNormAddReluGrad.key]: { run: batchNormGrad },
    [norms.nhwcGroupNorm.key]: { run: groupNorm },
    [norms.nhwcGroupNormGrad.key]: { run: groupNormGrad },
    [norms.layerNorm.key]: { run: layerNorm },
    [norms.layerNormGrad.key]: { run: layerNormGrad },
    [nhwcMaxPool.key]: { run: maxPool },
    [nhwcMaxPoolGrad.key]: { run: maxPoolGrad, hostInputs: [2] },
    [roiAlignGradOp.key]: { run: roiAlignGrad, hostInputs: [3] },
    ...CONVOLUTION_KERNELS,
    ...EINSUM_KERNELS,
    ...MATRIX_KERNELS,
    ...RECURRENCE_KERNELS,
    ...RESAMPLING_KERNELS,
    ...UPDATE_KERNELS,

    ...ELEMENTWISE_KERNELS,
    ...INDEXING_KERNELS,
    ...LAYOUT_KERNELS,
    ...REDUCTION_KERNELS,
    RoiAlign: {
      run: roiAlign,
      takes: (node, [type]) => type === 'float32' && attribute(node, 'mode', 'string', 'avg') === 'avg',
    },
  } satisfies Kernels),
);

/** The step ops that WebGPU has. */
export const WEBGPU_STEP_OPS: StepOps = stepOpsOf(STEP_OPS.filter(({ key }) => KERNELS.has(key)));

/** For an operator, whatever the node's types and attributes. */
export function findKernel(node: Node): KernelEntry | undefined {
  return KERNELS.get(operatorKey(node));
}

/** Whether we can run this very node. */
export function hasKernelFor(g: TypedGraph, node: Node): boolean {
  const kernel = findKernel(node);
  if (!kernel || node.domain) return !!kernel;
  const [inputs, outputs] = [node.inputs, node.outputs].map((names) =>
    names.filter(Boolean).map((name) => g.value(name).type),
  );
  return [...inputs, ...outputs].every(hasCodec) && (kernel.takes?.(node, inputs) ?? true);
}
