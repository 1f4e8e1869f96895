// What the Trainer does to a step that runs on our native CPU kernels. None of it reaches a stored file.
import type { GraphBuilder } from '../../graph/builder.js';
import { foldRectifiers } from './rectifiers.js';
import { replaceLayers } from './layers.js';

export { fusedGradientRules } from './rules.js';
export { fusedUpdate } from './update.js';

/** The last edit of a pruned step. `varying` holds the forward tensors that depend on what is trained. */
export function fuseLayers(g: GraphBuilder, varying: ReadonlySet<string>): void {
  replaceLayers(g, varying);
  foldRectifiers(g);
  const { graph } = g;
  // A renamed tensor may have been described under both names.
  graph.valueInfo = [...new Map(graph.valueInfo.map((value) => [value.name, value])).values()];
}
