// The transpose of a banded matrix along one axis, in time and memory that are linear in the axis's length.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { rankOf } from '../shaping.js';
import { scatterAdd } from './scatter.js';

/** Result j is the sum over k of `weights[k, j] * x[sources[k, j]]`. Neighbouring results read each source. */
export interface Band {
  sources: Value;
  weights: Value;
}

/** Turns "what each result reads" into "what reads each source", of which there are `size`. */
function inverted(g: GraphBuilder, { sources, weights }: Band, size: Value): Band {
  const count = g.dim(weights, 1);
  const flat = (table: Value): Value => g.reshape(table, [g.size(table)]);
  const used = g.not(g.equal(flat(weights), 0));
  const [source, weight, reader] = [sources, weights, g.expand(g.iota(count), g.shape(weights))].map(
    (table) => g.op('Compress', [flat(table), used], { axis: 0 }),
  );
  const extreme = (reduction: string, start: Value): Value =>
    g.op('ScatterElements', [start, source, reader], { reduction });
  const last = extreme('max', g.filled(size, 0, 'int64'));
  const first = extreme('min', last);
  const depth = g.add(g.reduce('ReduceMax', g.sub(last, first), [0], true), 1);
  const slots = g.add(g.mul(g.sub(reader, g.gather(first, source)), size), source);
  return {
    sources: g.min(g.add(g.unsqueeze(g.iota(depth), [1]), first), last),
    weights: g.reshape(scatterAdd(g, g.mul(depth, size), slots, weight, 0), [depth, size]),
  };
}

/** Hands `dy` back along an axis that had the length `size`. */
export function unband(g: GraphBuilder, dy: Value, band: Band, axis: number, size: Value): Value {
  const { sources, weights } = inverted(g, band, size);
  const trailing = rankOf(dy) - 1 - axis;
  const factors = trailing > 0 ? g.unsqueeze(weights, range(2, 2 + trailing)) : weights;
  return g.sum(g.mul(g.gather(dy, sources, axis), g.cast(factors, dy.type)), [axis]);
}
