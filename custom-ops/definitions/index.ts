import { GraphBuilder } from '../../graph/builder.js';
import { allNodes } from '../../graph/edit.js';
import type { Graph, Model } from '../../graph/model.js';
import { operatorKey, type ShapeRules } from '../../graph/shapes/rule.js';
import { allReduce, allReduceStart, allReduceWait } from './all-reduce.js';
import { ctcLoss, ctcLossGrad } from './losses/ctc-loss.js';
import { DOMAIN, DOMAIN_VERSION, TRAINING_DOMAIN, type CustomOp, type KernelOp } from './custom-op.js';
import { dropBlock2d, dropBlock2dGrad } from './drop-block.js';
import { RANDOM_SHAPES } from './random.js';
import { roiPool, roiPoolGrad } from './roi-pool.js';
import { sigmoidFocalLoss, sigmoidFocalLossGrad } from './losses/sigmoid-focal-loss.js';
import { smoothL1Loss, smoothL1LossGrad } from './losses/smooth-l1-loss.js';
import { softmaxFocalLoss, softmaxFocalLossGrad } from './losses/softmax-focal-loss.js';
import { STEP_OPS } from './step/index.js';
import { syncBatchNorm, syncBatchNormGrad } from './sync-batch-norm.js';

export * from './all-reduce.js';
export * from './losses/ctc-loss.js';
export { ANY_VERSION, DOMAIN, DOMAIN_VERSION, TRAINING_DOMAIN } from './custom-op.js';
export * from './drop-block.js';
export { Reduction } from './losses/loss.js';
export * from './roi-pool.js';
export * from './losses/sigmoid-focal-loss.js';
export * from './losses/smooth-l1-loss.js';
export * from './losses/softmax-focal-loss.js';
export * from './sync-batch-norm.js';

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
];

/** Every op that has a kernel. */
export const ALL_OPS: readonly KernelOp[] = [...CUSTOM_OPS, ...STEP_OPS];

export function isCustomDomain(domain: string): boolean {
  return domain === DOMAIN || domain === TRAINING_DOMAIN;
}

export const CUSTOM_SHAPES: ShapeRules = {
  ...RANDOM_SHAPES,
  ...Object.fromEntries(ALL_OPS.map(({ key, definition }) => [key, definition.shapes])),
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
  for (const { key, definition } of ALL_OPS)
    if (used.has(key)) model.opsets.set(definition.domain, DOMAIN_VERSION);
  return model;
}
