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

export function encodeCentreSize(g: GraphBuilder, from: CentredBoxes, to: CentredBoxes): Value {
  const shift = g.div(g.sub(to.centres, from.centres), from.sizes);
  return g.concat([shift, g.log(g.div(to.sizes, from.sizes))], -1);
}

/** The greatest deltas that are followed: a box grows by a bounded factor. */
export const LARGEST_DELTAS = [Infinity, Infinity, Math.log(1000 / 16), Math.log(1000 / 16)];

/** As `decodeCentreSize` within those bounds, for deltas that were multiplied by four weights. */
export function decodeWeighted(
  g: GraphBuilder,
  boxes: CentredBoxes,
  deltas: Value,
  weights: readonly number[],
): Value {
  return decodeCentreSize(g, boxes, g.min(g.div(deltas, g.vector(weights)), g.vector(LARGEST_DELTAS)));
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

/** The IoU `[N, A, B]` of `[N, A, 4]` and `[N, B, 4]` boxes. Two empty ones have 0. */
export function pairwiseOverlaps(g: GraphBuilder, first: Value, second: Value): Value {
  const [a, b] = [first, second].map((boxes, i) =>
    [0, 1, 2, 3].map((corner) => g.unsqueeze(g.gather(boxes, corner, 2), [2 - i])),
  );
  const area = ([x1, y1, x2, y2]: Value[]): Value => g.mul(g.relu(g.sub(x2, x1)), g.relu(g.sub(y2, y1)));
  const shared = area(a.map((edge, corner) => (corner < 2 ? g.max : g.min)(edge, b[corner])));
  return g.div(shared, g.max(g.sub(g.add(area(a), area(b)), shared), 1e-12));
}

/** Boxes whose corners are their first and last pixels, as boxes whose corners are their edges. */
export function pixelsToEdges(g: GraphBuilder, boxes: Value): Value {
  return g.add(boxes, g.vector([0, 0, 1, 1]));
}
