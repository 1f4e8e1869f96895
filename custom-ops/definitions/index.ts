import { GraphBuilder } from '../../graph/builder.js';
import { allNodes } from '../../graph/edit.js';
import type { Graph, Model } from '../../graph/model.js';
import { operatorKey, type ShapeRules } from '../../graph/shapes/rule.js';
import { allReduce, allReduceStart, allReduceWait } from './all-reduce.js';
import { conv2d, conv2dInputGrad, conv2dWeightGrad } from './convolution.js';
import { ctcLoss, ctcLossGrad } from './ctc-loss.js';
import { DOMAIN, DOMAIN_VERSION, TRAINING_DOMAIN, type CustomOp } from './custom-op.js';
import { dropBlock2d, dropBlock2dGrad } from './drop-block.js';
import { syncBatchNormReluMaxPool, syncBatchNormReluMaxPoolGrad } from './pooled-batch-norm.js';
import { averagePool2dGrad, maxPool2dGrad } from './pooling.js';
import { RANDOM_SHAPES } from './random.js';
import { reluGrad, syncBatchNormRelu, syncBatchNormReluGrad } from './relu.js';
import { roiPool, roiPoolGrad } from './roi-pool.js';
import { sigmoidFocalLoss, sigmoidFocalLossGrad } from './sigmoid-focal-loss.js';
import { smoothL1Loss, smoothL1LossGrad } from './smooth-l1-loss.js';
import { softmaxFocalLoss, softmaxFocalLossGrad } from './softmax-focal-loss.js';
import { syncBatchNorm, syncBatchNormGrad } from './sync-batch-norm.js';
import { adamUpdate, momentumUpdate, rmsPropUpdate } from './updates.js';

export * from './all-reduce.js';
export * from './ctc-loss.js';
export { ANY_VERSION, DOMAIN, DOMAIN_VERSION, TRAINING_DOMAIN } from './custom-op.js';
export * from './drop-block.js';
export { Reduction } from './loss.js';
export * from './roi-pool.js';
export * from './sigmoid-focal-loss.js';
export * from './smooth-l1-loss.js';
export * from './softmax-focal-loss.js';
export * from './sync-batch-norm.js';

/** These have kernels on the CPU alone, and stand only in the Trainer's step. */
const FUSED_OPS: readonly CustomOp[] = [
  adamUpdate,
  averagePool2dGrad,
  conv2d,
  conv2dInputGrad,
  conv2dWeightGrad,
  maxPool2dGrad,
  momentumUpdate,
  reluGrad,
  rmsPropUpdate,
  syncBatchNormRelu,
  syncBatchNormReluGrad,
  syncBatchNormReluMaxPool,
  syncBatchNormReluMaxPoolGrad,
];

export const CUSTOM_OPS: readonly CustomOp[] = [
  allReduce,
  allReduceStart,
  allReduceWait,
  ctcLoss,
  ctcLossGrad,
  dropBlock2d,
  dropBlock2dGrad,
  roiPool,
  roiPoolGrad,
  sigmoidFocalLoss,
  sigmoidFocalLossGrad,
  smoothL1Loss,
  smoothL1LossGrad,
  softmaxFocalLoss,
  softmaxFocalLossGrad,
  syncBatchNorm,
  syncBatchNormGrad,
  ...FUSED_OPS,
];

export function isCustomDomain(domain: string): boolean {
  return domain === DOMAIN || domain === TRAINING_DOMAIN;
}

export const CUSTOM_SHAPES: ShapeRules = {
  ...RANDOM_SHAPES,
  ...Object.fromEntries(CUSTOM_OPS.map(({ key, definition }) => [key, definition.shapes])),
};

/** A builder that continues `graph` in place, and knows the shapes of our ops. */
export function builderFor(graph?: Graph): GraphBuilder {
  return new GraphBuilder(graph, CUSTOM_SHAPES);
}

/** Gives the model the function and the domain of each custom op that it uses, and of no other. */
export function attachFunctions(model: Model): Model {
  const foreign = model.functions.filter(({ domain }) => !isCustomDomain(domain));
  const used = new Set(allNodes([model.graph, ...foreign].flatMap(({ nodes }) => nodes)).map(operatorKey));
  const ours = CUSTOM_OPS.filter(({ key }) => used.has(key)).map((op) => op.toFunction());
  model.functions = [...foreign, ...ours];
  for (const domain of [DOMAIN, TRAINING_DOMAIN]) model.opsets.delete(domain);
  for (const { domain } of ours) model.opsets.set(domain, DOMAIN_VERSION);
  return model;
}
