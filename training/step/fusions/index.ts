// What the Trainer does to a step that runs on our native CPU kernels. None of it reaches a stored file.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { Graph } from '../../../graph/model.js';
import { channelsLast } from './channels-last/index.js';
import { elementwiseChains } from './elementwise/chains.js';
import { ACTIVATION_FOLDS, NORMALIZATIONS, POOL_FOLD } from './normalization.js';
import { runPass, skipOutputCopies } from './pass.js';
import { ownPermutes, ownProducts, PRODUCT_FOLDS } from './products.js';
import { recomputation } from './recompute.js';
import { shapesFromSources, SIMPLIFICATIONS } from './simplify.js';
import { separateGradients } from './update.js';

export { fusedGradientRules } from './gradients.js';
export { fusedUpdate } from './update.js';

/** Rewrites the forward pass, before it is differentiated in the inputs `trained`. Its outputs keep their names. */
export function fuseForward(graph: Graph, trained: readonly string[], bfloat16: boolean): void {
  runPass(graph, SIMPLIFICATIONS);
  runPass(graph, channelsLast(builderFor(graph), trained, bfloat16));
  runPass(graph, [...SIMPLIFICATIONS, shapesFromSources()]);
  for (const rules of [NORMALIZATIONS, ACTIVATION_FOLDS, [POOL_FOLD]]) runPass(graph, rules);
}

/** The last edit of a whole step. `forward` names the tensors that it had before it was differentiated. */
export function fuseStep(graph: Graph, forward: readonly string[], bfloat16: boolean): void {
  runPass(graph, [...SIMPLIFICATIONS, shapesFromSources()]);
  runPass(graph, ownProducts(graph, bfloat16));
  runPass(graph, PRODUCT_FOLDS);
  runPass(graph, [...elementwiseChains(builderFor(graph)), ...ownPermutes(graph)]);
  runPass(graph, [shapesFromSources()]);
  runPass(graph, [recomputation(builderFor(graph), forward)]);
  runPass(graph, [separateGradients(graph)]);
  skipOutputCopies(graph);
  // Told the shapes, onnxruntime keeps each buffer for the next tensor like it, however late that comes.
  graph.valueInfo = [];
}
