// What the Trainer does to a step for a device that has step ops. None of it reaches a stored file.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { StepOps } from '../../../custom-ops/definitions/step/index.js';
import { reachedFromInputs } from '../../../graph/edit.js';
import type { Graph } from '../../../graph/model.js';
import { channelsLast } from './channels-last/index.js';
import { elementwiseChains } from './elementwise/chains.js';
import { ACTIVATION_FOLDS, NORMALIZATIONS, POOL_FOLD } from './normalization.js';
import { resizeTargets, runPass, skipOutputCopies, type Fusion } from './pass.js';
import { ownPermutes, ownProducts, PRODUCT_FOLDS } from './products.js';
import { recomputation } from './recompute.js';
import { RECURRENCE } from './recurrence.js';
import { shapesFromSources, SIMPLIFICATIONS } from './simplify.js';
import { separateGradients } from './update.js';

export { fusedGradientRules } from './gradients.js';
export { fusedUpdate, hasFusedUpdate, hasListUpdate, listUpdate } from './update.js';

/** The device that a step is fused for. */
export interface Target {
  /** With none, the step is standard nodes. With any, it has the same state and results. */
  stepOps: StepOps;
  /** Matrix multiplications among the step ops round their operands to bfloat16. */
  bfloat16?: boolean;
  /** By default onnxruntime keeps the frozen convolutions, whose weights it packs once, and layers that follow none. */
  takesAllLayers?: boolean;
}

/** Rewrites the forward pass, before it is differentiated in the inputs `trained`. Its outputs keep their names. */
export function fuseForward(
  graph: Graph,
  trained: readonly string[],
  { stepOps, bfloat16 = false, takesAllLayers }: Target,
): void {
  const pass = (fusions: readonly Fusion[]): void => runPass(graph, stepOps, fusions);
  pass([...SIMPLIFICATIONS, RECURRENCE]);
  pass(channelsLast(builderFor(graph), takesAllLayers ? undefined : trained, bfloat16));
  pass([...SIMPLIFICATIONS, shapesFromSources()]);
  for (const fusions of [NORMALIZATIONS, ACTIVATION_FOLDS, [POOL_FOLD]]) pass(fusions);
}

/** The last edit of a whole step. `forward` names the tensors that it had before it was differentiated. */
export function fuseStep(
  graph: Graph,
  forward: readonly string[],
  { stepOps, bfloat16 = false, takesAllLayers }: Target,
): void {
  const pass = (fusions: readonly Fusion[]): void => runPass(graph, stepOps, fusions);
  // What is computed only once stays standard nodes. A device that takes all layers counts sizes as constants.
  const changing = (): Set<string> =>
    reachedFromInputs(graph, ({ opType }) => !takesAllLayers || !/^(Shape|Size)$/.test(opType));
  pass([...SIMPLIFICATIONS, shapesFromSources()]);
  pass(ownProducts(changing(), bfloat16));
  pass(PRODUCT_FOLDS);
  pass([...elementwiseChains(builderFor(graph), changing()), ...ownPermutes(changing())]);
  pass([shapesFromSources()]);
  pass([recomputation(builderFor(graph), forward)]);
  pass([separateGradients(graph)]);
  skipOutputCopies(graph);
  // Told the shapes, onnxruntime keeps each buffer for the next tensor like it, however late that comes.
  graph.valueInfo = resizeTargets(graph);
}
