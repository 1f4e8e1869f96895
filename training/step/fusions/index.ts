// What the Trainer does to a step that runs on our native CPU kernels. None of it reaches a stored file.
import { CUSTOM_SHAPES } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { producersOf, prune, renameTensors } from '../../../graph/edit.js';
import type { Graph } from '../../../graph/model.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import { ownConvolutions } from './convolutions.js';
import { POOL_FOLD, RELU_FOLDS } from './folds.js';

export { fusedGradientRules } from './rules.js';
export { fusedUpdate } from './update.js';

/** An Identity that names an output copies it, so the node before takes that name where it is free to. */
function skipOutputCopies(graph: Graph): void {
  const producers = producersOf(graph);
  const outputs = new Set(graph.outputs.map(({ name }) => name));
  const renames = new Map<string, string>();
  graph.nodes = graph.nodes.filter(({ opType, inputs: [from], outputs: [to] }) => {
    const spare =
      opType === 'Identity' &&
      outputs.has(to) &&
      producers.has(from) &&
      !outputs.has(from) &&
      !renames.has(from);
    if (spare) renames.set(from, to);
    return !spare;
  });
  renameTensors(graph, renames);
}

/** The last edit of a pruned step. `varying` holds the forward tensors that depend on what is trained. */
export function fuseLayers(g: GraphBuilder, varying: ReadonlySet<string>): void {
  const { graph } = g;
  const convolutions = ownConvolutions(g, varying);
  prune(graph);
  for (const rules of [RELU_FOLDS, [POOL_FOLD, convolutions]])
    rewrite(graph, rules, { shapes: CUSTOM_SHAPES });
  skipOutputCopies(graph);
  prune(graph);
}
