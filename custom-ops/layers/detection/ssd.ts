// SSD's priors, and the step from its predictions to detections. Caffe's coordinates are fractions of the image.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { AnchorLevel } from '../../../graph/metadata/decoders.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import {
  centredBoxes,
  clipBoxes,
  decodeCentreSize,
  sizesOf,
  withoutInvertedBoxes,
  type CentredBoxes,
} from './boxes.js';
import { best, candidateRows, pick, rowsWhere, survivors } from './selection.js';

/** Pairs are float32 `[x, y]`, in pixels. */
export interface PriorLayout {
  /** The width and height of each prior of a cell. */
  shapes: readonly (readonly [number, number])[];
  image: Value;
  step: Value;
  /** Where in its cell a prior's centre lies. */
  offset: number;
}

/** `[rows * columns * shapes, 4]`, ordered from slowest to fastest in that way. */
export function priorBoxes(g: GraphBuilder, map: Value, { shapes, image, step, offset }: PriorLayout): Value {
  const perCorner = (pair: Value): Value => g.concat([pair, pair], 0);
  const [ys, xs] = [2, 3].map((axis) => g.add(g.cast(g.iota(g.dim(map, axis)), 'float32'), offset));
  const places = g.add(
    g.mul(g.unsqueeze(xs, [1, 2]), g.vector([1, 0, 1, 0])),
    g.mul(g.unsqueeze(ys, [1, 2, 3]), g.vector([0, 1, 0, 1])),
  );
  const reach = shapes.flatMap(([width, height]) => [-width / 2, -height / 2, width / 2, height / 2]);
  const boxes = g.add(
    g.mul(places, perCorner(step)),
    g.constant(tensorOf('float32', [shapes.length, 4], reach)),
  );
  return g.op('Flatten', [g.div(boxes, perCorner(image))], { axis: 3 });
}

/** SeetaDet's for a square picture, in pixels, ordered by level, row, column and shape. */
export function gridAnchors(g: GraphBuilder, levels: readonly AnchorLevel[], side: number): CentredBoxes {
  const anchors = levels.flatMap(({ stride, origin, shapes }) => {
    const centres = range(0, Math.ceil(side / stride)).map((cell) => origin + cell * stride);
    return centres.flatMap((y) => centres.flatMap((x) => shapes.map((size) => ({ centre: [x, y], size }))));
  });
  const pairs = (field: 'centre' | 'size'): Value =>
    g.constant(
      tensorOf(
        'float32',
        [anchors.length, 2],
        anchors.flatMap((anchor) => anchor[field]),
      ),
    );
  return { centres: pairs('centre'), sizes: pairs('size') };
}

export const BOX_CODES = {
  CORNER: (g: GraphBuilder, priors: Value, deltas: Value): Value => g.add(priors, deltas),
  CENTER_SIZE: (g: GraphBuilder, priors: Value, deltas: Value): Value =>
    decodeCentreSize(g, centredBoxes(g, priors), deltas),
  CORNER_SIZE(g: GraphBuilder, priors: Value, deltas: Value): Value {
    const sizes = sizesOf(g, priors);
    return g.add(priors, g.mul(deltas, g.concat([sizes, sizes], -1)));
  },
};

export interface SsdSelection {
  classes: number;
  backgroundLabel: number;
  scoreThreshold: number;
  /** The most of each class that go into NMS; all by default. */
  topK?: number;
  nmsThreshold: number;
  /** The most of each image that stay; all by default. */
  keepTopK?: number;
  clip: boolean;
}

/** `[N, K]` each, and the boxes `[N, K, 4]`. What is not a detection has a score of minus infinity. */
type Detections = [labels: Value, scores: Value, boxes: Value];

function suppressEachClass(g: GraphBuilder, boxes: Value, scores: Value, options: SsdSelection): Detections {
  const labels = g.ints(range(0, options.classes).filter((label) => label !== options.backgroundLabel));
  const byClass = g.gather(g.transpose(scores, [0, 2, 1]), labels, 1);
  const [ranked, priors] = best(g, byClass, options.topK ?? Number.MAX_SAFE_INTEGER);
  const ownLabels = g.expand(g.unsqueeze(labels, [1]), g.shape(priors));
  const perImage = (x: Value): Value => g.op('Flatten', [x], { axis: 1 });
  const perClass = (x: Value): Value => g.op('Flatten', [x], { axis: 2 });

  const places = boxes.dims![2] === 1 ? priors : g.add(g.mul(priors, options.classes), ownLabels);
  const picked = pick(g, g.reshape(boxes, [0, -1, 4]), perImage(places));
  const candidates = options.clip ? clipBoxes(g, picked, g.scalar(1)) : picked;
  // ONNX's NMS has one list of boxes for all classes, so each class passes for an image.
  const eligible = perClass(g.greater(ranked, options.scoreThreshold));
  const lists = g.reshape(withoutInvertedBoxes(g, candidates), [g.shape(eligible), 4]);
  const stays = survivors(g, lists, eligible, { threshold: options.nmsThreshold });
  const kept = g.where(g.reshape(stays, g.shape(ranked)), ranked, -Infinity);
  return [perImage(ownLabels), perImage(kept), candidates];
}

/** The best `count` of each image, in the order that they had. */
function keepBest(g: GraphBuilder, found: Detections, count: number): Value[] {
  const [, indices] = best(g, found[1], count);
  const [ordered] = g.ops('TopK', [indices, g.dim(indices, 1)], { largest: false }, { outputs: 2 });
  return found.map((field) => pick(g, field, ordered));
}

/**
 * Rows of image, label, score and box, ordered by the first three. With no detection at all, each image has
 * one row that is -1 after its index.
 * @param boxes `[N, priors, 1, 4]`, or `[N, priors, classes, 4]`.
 * @param scores `[N, priors, classes]`.
 */
export function ssdDetections(g: GraphBuilder, boxes: Value, scores: Value, options: SsdSelection): Value {
  const found = suppressEachClass(g, boxes, scores, options);
  const fields = options.keepTopK === undefined ? found : keepBest(g, found, options.keepTopK);
  const rows = rowsWhere(g, candidateRows(g, fields), g.reshape(g.greater(fields[1], -Infinity), [-1]));
  const [images, count] = [g.dim(scores, 0), g.dim(rows, 0)];
  const placeholders = candidateRows(g, [g.filled([images, 1, 6], -1)]);
  return g.slice(g.concat([rows, placeholders], 0), [0], g.where(g.greater(count, 0), count, images), [0]);
}
