// From scored boxes to the final detections of each picture.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Selection } from '../../../graph/metadata/detections.js';
import type { Value } from '../../../graph/model.js';
import { clipBoxes, perCorner, shortSides, withoutInvertedBoxes } from './boxes.js';
import { best, indicesWhere, justBelow, suppress } from './selection.js';

/** A row for each detection. */
export interface Detections {
  boxes: Value;
  scores: Value;
  labels: Value;
  images: Value;
}

/** The scales `[N, 4]` of each corner. */
export function imageScales(g: GraphBuilder, imageInfo: Value): Value {
  return perCorner(g, imageInfo, 2);
}

/** `[N, 4]`: how far each corner may reach in a picture before it was scaled. */
export function pictureLimits(g: GraphBuilder, imageInfo: Value): Value {
  return perCorner(g, imageInfo, 4);
}

function takeRows(g: GraphBuilder, { boxes, scores, labels, images }: Detections, rows: Value): Detections {
  const take = (field: Value): Value => g.gather(field, rows);
  return { boxes: take(boxes), scores: take(scores), labels: take(labels), images: take(images) };
}

function suppressInEachClass(g: GraphBuilder, boxes: Value, scores: Value, selection: Selection): Detections {
  // ONNX's NMS has one list of boxes for all classes. Where each has its own, it passes for an image.
  const isShared = boxes.dims!.length === 3;
  const lists = isShared
    ? boxes
    : g.reshape(boxes, [g.mul(g.dim(boxes, 0), g.dim(boxes, 1)), g.dim(boxes, 2), 4]);
  const ranks = isShared ? scores : g.unsqueeze(g.op('Flatten', [scores], { axis: 2 }), [1]);
  const kept = suppress(g, withoutInvertedBoxes(g, lists), ranks, {
    threshold: justBelow(selection.nmsThreshold),
    scoreThreshold: selection.scoreThreshold,
  });
  const [list, label, index] = [0, 1, 2].map((column) => g.gather(kept, column, 1));
  const count = g.dim(lists, 1);
  const group = g.add(g.mul(list, g.dim(ranks, 1)), label);
  return {
    boxes: g.gather(g.op('Flatten', [lists], { axis: 2 }), g.add(g.mul(list, count), index)),
    scores: g.gather(g.reshape(ranks, [-1]), g.add(g.mul(group, count), index)),
    labels: isShared ? label : g.mod(list, g.dim(scores, 1)),
    images: isShared ? list : g.div(list, g.dim(scores, 1)),
  };
}

/** Picture by picture, the best `limit` and those that tie with the last of them. */
function keepBest(g: GraphBuilder, all: Detections, pictures: Value, limit: number): Detections {
  // One more, since a ranking of nothing has no last.
  const [ranked, order] = best(g, g.concat([all.scores, g.vector([-Infinity])], 0), Number.MAX_SAFE_INTEGER);
  const owners = g.gather(g.concat([all.images, g.ints([-1])], 0), order);
  const isOwn = g.equal(g.unsqueeze(g.iota(pictures), [1]), owners);
  const own = g.where(isOwn, ranked, -Infinity);
  const least = limit > 0 ? g.reduce('ReduceMin', best(g, own, limit)[0], [1], true) : -Infinity;
  const places = g.gather(g.op('NonZero', [g.and(isOwn, g.greaterOrEqual(own, least))]), 1);
  return takeRows(g, all, g.gather(order, places));
}

/**
 * NMS within each class, then the best of each picture. Only then are boxes clipped, and dropped if nothing is left.
 * @param boxes `[N, K, 4]` or `[N, classes, K, 4]`, in each picture's own pixels.
 * @param scores `[N, classes, K]`.
 */
export function selectDetections(
  g: GraphBuilder,
  boxes: Value,
  scores: Value,
  imageInfo: Value,
  selection: Selection,
): Detections & { unclipped: Value } {
  const found = keepBest(
    g,
    suppressInEachClass(g, boxes, scores, selection),
    g.dim(scores, 0),
    selection.limit,
  );
  const clipped = clipBoxes(g, found.boxes, g.gather(pictureLimits(g, imageInfo), found.images));
  const rows = indicesWhere(g, g.greater(shortSides(g, clipped), 0));
  return { ...takeRows(g, { ...found, boxes: clipped }, rows), unclipped: g.gather(found.boxes, rows) };
}
