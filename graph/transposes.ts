// Reading the Transposes of a graph, for rules that cancel them or take them into another node.
import { attribute } from './attributes.js';
import type { Node, Value } from './model.js';
import { range, sameDims } from './shapes/dims.js';
import type { TypedGraph } from './typed-graph.js';

/** The operand of a Transpose, and the order of its axes. */
export function transposition(
  g: TypedGraph,
  node: Node | undefined,
): { source: Value; perm: readonly number[] } | undefined {
  if (node?.opType !== 'Transpose') return undefined;
  const source = g.value(node.inputs[0]);
  return (
    source.dims && { source, perm: attribute(node, 'perm', 'ints', range(0, source.dims.length).reverse()) }
  );
}

/** For each axis of a tensor with its channels first, where it is once they are last. */
export function placesOfAxes(rank: number): number[] {
  return [0, rank - 1, ...range(1, rank - 1)];
}

/** The tensor with its channels last that `x` is a Transpose of. */
export function channelsLastSource(g: TypedGraph, x: Value | undefined): Value | undefined {
  const found = x && transposition(g, g.originOf(x));
  return found && found.perm.length > 2 && sameDims(found.perm, placesOfAxes(found.perm.length))
    ? found.source
    : undefined;
}
