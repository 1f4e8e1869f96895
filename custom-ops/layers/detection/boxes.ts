// Boxes are `x1, y1, x2, y2` along the last axis. Points and sizes are `x, y` along it.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';

/** Boxes by their centres and sizes, as anchors and priors are kept. */
export interface CentredBoxes {
  centres: Value;
  sizes: Value;
}

/** The first two and the last two of four numbers. */
export function halves(g: GraphBuilder, boxes: Value): [Value, Value] {
  return [g.slice(boxes, [0], [2], [-1]), g.slice(boxes, [2], [4], [-1])];
}

/** Elements `start` to `end` of the last axis. */
export function columns(g: GraphBuilder, x: Value, start: number, end: number = start + 1): Value {
  return g.slice(x, [start], [end], [-1]);
}

/** `x, y, x, y` from a pair that is stored as `y, x`, starting at `first`. */
export function perCorner(g: GraphBuilder, rows: Value, first: number): Value {
  return g.gather(rows, g.ints([first + 1, first, first + 1, first]), -1);
}

/** Deltas move the centre in units of the size, and scale the size by their exponential. */
export function decodeCentreSize(g: GraphBuilder, { centres, sizes }: CentredBoxes, deltas: Value): Value {
  const [shift, growth] = halves(g, deltas);
  const centre = g.add(g.mul(shift, sizes), centres);
  const half = g.mul(g.mul(g.exp(growth), sizes), 0.5);
  return g.concat([g.sub(centre, half), g.add(centre, half)], -1);
}

const LARGEST_GROWTH = Math.log(1000 / 16);

/** As `decodeCentreSize`, for deltas that were multiplied by four weights. A box grows by a bounded factor. */
export function decodeWeighted(
  g: GraphBuilder,
  boxes: CentredBoxes,
  deltas: Value,
  weights: readonly number[],
): Value {
  const bounds = g.vector([Infinity, Infinity, LARGEST_GROWTH, LARGEST_GROWTH]);
  return decodeCentreSize(g, boxes, g.min(g.div(deltas, g.vector(weights)), bounds));
}

/** Deltas are the distances from the centre to the four sides, in units of the size. */
export function decodeDistances(g: GraphBuilder, { centres, sizes }: CentredBoxes, deltas: Value): Value {
  const [before, after] = halves(g, deltas).map((distances) => g.mul(distances, sizes));
  return g.concat([g.sub(centres, before), g.add(centres, after)], -1);
}

export function clipBoxes(g: GraphBuilder, boxes: Value, limits: Value): Value {
  return g.max(g.min(boxes, limits), 0);
}

/** A box that is inside out becomes an empty one. */
export function withoutInvertedBoxes(g: GraphBuilder, boxes: Value): Value {
  const starts = columns(g, boxes, 0, 2);
  return g.max(boxes, g.concat([starts, starts], -1));
}

export function centredBoxes(g: GraphBuilder, boxes: Value): CentredBoxes {
  const [starts, ends] = halves(g, boxes);
  return { centres: g.mul(g.add(starts, ends), 0.5), sizes: g.sub(ends, starts) };
}

export function sizesOf(g: GraphBuilder, boxes: Value): Value {
  const [starts, ends] = halves(g, boxes);
  return g.sub(ends, starts);
}

/** The lesser of each box's width and height, without the last axis. */
export function shortSides(g: GraphBuilder, boxes: Value): Value {
  const sizes = sizesOf(g, boxes);
  return g.squeeze(g.min(columns(g, sizes, 0), columns(g, sizes, 1)), [-1]);
}

/** Boxes whose corners are their first and last pixels, as boxes whose corners are their edges. */
export function pixelsToEdges(g: GraphBuilder, boxes: Value): Value {
  return g.add(boxes, g.vector([0, 0, 1, 1]));
}
