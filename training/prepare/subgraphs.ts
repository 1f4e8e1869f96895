import { subgraphsOf } from '../../graph/edit.js';
import type { Graph } from '../../graph/model.js';

/** A copy of a model shares the bodies of If, Loop and Scan with it. After this, they may be edited. */
export function unshareSubgraphs(graph: Graph): void {
  graph.nodes = graph.nodes.map((node) => (subgraphsOf(node).length > 0 ? structuredClone(node) : node));
}
