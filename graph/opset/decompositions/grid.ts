// GridSample and AffineGrid in plainer operators, for any number of spatial axes.
import { attribute, describeNode } from '../../attributes.js';
import type { GraphBuilder } from '../../builder.js';
import { InputError, quote } from '../../errors.js';
import type { Node, Value } from '../../model.js';
import type { Match } from '../../rewrite/rule.js';
import { range } from '../../shapes/dims.js';

/** A pixel that a sample reads along one axis, and its weight. */
type Tap = readonly [position: Value, weight: Value];

const CUBIC_A = -0.75;

function cubicWeight(g: GraphBuilder, distance: Value, near: boolean): Value {
  const terms = near ? [CUBIC_A + 2, -CUBIC_A - 3, 0, 1] : [1, -5, 8, -4].map((term) => term * CUBIC_A);
  return terms
    .slice(1)
    .reduce((sum, term) => g.add(g.mul(sum, distance), term), g.scalar(terms[0], distance.type));
}

function tapsAround(g: GraphBuilder, at: Value, mode: string): Tap[] {
  if (mode === 'nearest') return [[g.op('Round', [at]), g.scalar(1, at.type)]];
  const floor = g.floor(at);
  const fraction = g.sub(at, floor);
  const cubic = mode.endsWith('cubic');
  return (cubic ? [-1, 0, 1, 2] : [0, 1]).map((offset) => {
    const distance = offset > 0 ? g.sub(offset, fraction) : g.sub(fraction, offset);
    const weight = cubic ? cubicWeight(g, distance, offset === 0 || offset === 1) : g.sub(1, distance);
    return [g.add(floor, offset), weight];
  });
}

/** Folds a position into the interval from `-margin` to `last + margin`, as between two mirrors. */
function reflected(g: GraphBuilder, at: Value, last: Value, margin: number): Value {
  const span = g.max(g.add(last, 2 * margin), 1);
  const shifted = g.add(at, margin);
  const period = g.add(span, span);
  return g.sub(g.abs(g.sub(shifted, g.mul(g.op('Round', [g.div(shifted, period)]), period))), margin);
}

/** The taps along an axis of length `size`, at int64 positions inside it. `coordinate` spans it from -1 to 1. */
function tapsAlong(g: GraphBuilder, node: Node, coordinate: Value, size: Value): Tap[] {
  const margin = attribute(node, 'align_corners', 'int') ? 0 : 0.5;
  const padding = attribute(node, 'padding_mode', 'string', 'zeros');
  const last = g.sub(g.cast(size, coordinate.type), 1);
  const at = g.sub(g.mul(g.add(coordinate, 1), g.add(g.div(last, 2), margin)), margin);
  return tapsAround(g, at, attribute(node, 'mode', 'string', 'linear')).map(([position, weight]) => {
    const folded = padding === 'reflection' ? reflected(g, position, last, margin) : position;
    const inside = g.max(g.min(folded, last), 0);
    // NaN casts to any integer.
    const index = g.max(g.min(g.cast(inside, 'int64'), g.sub(size, 1)), 0);
    return [index, padding === 'zeros' ? g.where(g.equal(inside, position), weight, 0) : weight];
  });
}

export function spatialRank(node: Node, ...tensors: readonly Value[]): number {
  const rank = tensors.find(({ dims }) => dims)?.dims?.length;
  if (rank) return rank - 2;
  throw new InputError(
    `${describeNode(node)}: the rank of ${quote(tensors[0].name)} is not known. Give the model's inputs shapes, with names for open sizes.`,
  );
}

export function sampleGrid(g: GraphBuilder, node: Node, x: Value, grid: Value): Value {
  const rank = spatialRank(node, x, grid);
  const flat = (value: Value, start: number, end?: number): Value =>
    g.reduce('ReduceProd', g.shape(value, start, end));
  const points = g.reshape(g.cast(grid, x.type === 'float64' ? x.type : 'float32'), [
    g.dim(x, 0),
    1,
    flat(grid, 1, -1),
    rank,
  ]);
  const pixels = g.reshape(g.cast(x, points.type), [g.dim(x, 0), g.dim(x, 1), flat(x, 2)]);
  // A grid lists the last axis first.
  const corners = range(0, rank)
    .map((axis) => tapsAlong(g, node, g.gather(points, rank - 1 - axis, 3), g.dim(x, axis + 2)))
    .reduce((outer, taps, axis) =>
      outer.flatMap(([start, share]) =>
        taps.map(([index, weight]): Tap => [
          g.add(g.mul(start, g.dim(x, axis + 2)), index),
          g.mul(share, weight),
        ]),
      ),
    );
  const shape = g.ints([g.dim(x, 0), g.dim(x, 1), g.dim(points, 2)]);
  const sum = corners
    .map(([index, weight]) =>
      g.mul(g.op('GatherElements', [pixels, g.expand(index, shape)], { axis: 2 }), weight),
    )
    .reduce((total, term) => g.add(total, term));
  return g.cast(g.reshape(sum, [g.shape(x, 0, 2), g.shape(grid, 1, -1)]), x.type);
}

export function affineGrid({ g, node, inputs: [theta, size] }: Match): Value {
  const length = size.dims?.[0];
  const rank = typeof length === 'number' ? length - 2 : theta.dims?.[1];
  if (typeof rank !== 'number')
    throw new InputError(`${describeNode(node)}: its size must have a fixed length.`);
  const space = g.slice(size, [2], [rank + 2]);
  const coordinates = range(0, rank).map((axis) => {
    const count = g.gather(size, axis + 2);
    const [steps, extent] = [g.iota(count), count].map((value) => g.cast(value, theta.type));
    const line = attribute(node, 'align_corners', 'int')
      ? g.div(g.mul(steps, 2), g.max(g.sub(extent, 1), 1))
      : g.div(g.add(g.mul(steps, 2), 1), extent);
    return g.expand(g.unsqueeze(g.sub(line, 1), range(1, rank + 1 - axis)), [space, 1]);
  });
  const points = g.concat([...coordinates.reverse(), g.filled([space, 1], 1, theta.type)], -1);
  const moved = g.op('MatMul', [g.reshape(points, [-1, rank + 1]), g.transpose(theta, [0, 2, 1])]);
  return g.reshape(moved, [g.dim(theta, 0), space, rank]);
}
