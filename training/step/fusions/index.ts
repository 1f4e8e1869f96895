// What the Trainer does to a step that runs on our native CPU kernels. None of it reaches a stored file.
import type { GraphBuilder } from '../../../graph/builder.js';
import { producersOf, prune, renameTensors } from '../../../graph/edit.js';
import type { Graph } from '../../../graph/model.js';
import { replaceConvolutions } from './convolutions.js';
import { foldNeighbours } from './folds.js';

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
  replaceConvolutions(g, varying);
  prune(graph);
  foldNeighbours(g);
  skipOutputCopies(graph);
  prune(graph);
  // A tensor that changed hands may have been described twice.
  graph.valueInfo = [...new Map(graph.valueInfo.map((value) => [value.name, value])).values()];
}
