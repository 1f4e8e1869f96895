import { clipBoxes, columns } from '../../../custom-ops/layers/detection/boxes.js';
import { BOX_CODES, priorBoxes, ssdDetections } from '../../../custom-ops/layers/detection/ssd.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, isStatic, range } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { choice, flag, float, int, optional, positives, type Arguments } from '../arguments.js';
import { chosen } from '../detection/decoders.js';
import { roundHalfAway } from '../math/elementwise.js';
import { imageHint } from '../hint.js';
import { lowering, type Lowering } from '../lowering.js';
import { readRois, roiOperands } from '../detection/roi.js';
import type { LoweringContext } from '../context.js';

const SAME_RATIO = 1e-6;

/** Pairs are a height and a width. */
const priorArguments = {
  min_size: positives(),
  max_size: optional(positives()),
  aspect_ratio: optional(positives()),
  flip: flag(true),
  clip: flag(false),
  variance: optional(positives()),
  img_size: optional(positives()),
  step: optional(positives()),
  offset: float(0.5),
};

/** The width and height of each prior of a cell. SSD keeps its sizes in integers. */
function priorShapes(op: LoweringContext, args: Arguments<typeof priorArguments>): [number, number][] {
  const { min_size, max_size, aspect_ratio = [], flip } = args;
  if (max_size && (max_size.length !== min_size.length || max_size.some((size, i) => size <= min_size[i])))
    op.fail("it needs one 'max_size' above each 'min_size', or none");
  const ratios: number[] = [];
  for (const ratio of aspect_ratio) {
    const isNew = [1, ...ratios].every((known) => Math.abs(ratio - known) >= SAME_RATIO);
    if (isNew) ratios.push(...(flip ? [ratio, 1 / ratio] : [ratio]));
  }
  return min_size.map(Math.trunc).flatMap((least, i) => {
    const squares = max_size ? [least, Math.sqrt(least * Math.trunc(max_size[i]))] : [least];
    return [
      ...squares.map((side): [number, number] => [side, side]),
      ...ratios.map((ratio): [number, number] => [least * Math.sqrt(ratio), least / Math.sqrt(ratio)]),
    ];
  });
}

const priorBox = lowering({
  inputs: [2, 2],
  args: priorArguments,
  expects: () => [imageHint('NCHW'), imageHint('NCHW')],
  lower(g, op, args) {
    const { img_size, offset, variance = [0.1] } = args;
    if (variance.length !== 1 && variance.length !== 4) op.fail("it needs one 'variance', or four");
    const [map, picture] = [0, 1].map((index) => op.withRank(op.input(index), 4));
    const extentOf = (x: Value): Value => g.cast(g.ints([g.dim(x, 3), g.dim(x, 2)]), 'float32');
    const image = img_size ? g.vector(img_size.toReversed()) : extentOf(picture);
    const step = args.step ? g.vector(args.step.toReversed()) : g.div(image, extentOf(map));
    const shapes = priorShapes(op, args);
    const boxes = priorBoxes(g, map, { shapes, image, step, offset });
    const rows = [
      args.clip ? clipBoxes(g, boxes, g.scalar(1)) : boxes,
      g.expand(g.vector(variance), g.shape(boxes)),
    ];
    const length = op.sizes.product([...op.shape(map).slice(2), 4 * shapes.length]);
    return chosen(g, g.reshape(g.concat(rows, 0), [1, 2, length]));
  },
});

/** A bottom as `[N, priors, ...each]`. */
function perPrior(
  g: GraphBuilder,
  op: LoweringContext,
  index: number,
  priors: Value,
  each: readonly number[],
): Value {
  const x = op.withLeastRank(op.float(index), 2);
  const [count, given] = [priors.dims![0], x.dims?.slice(1)];
  if (typeof count === 'number' && isStatic(given) && elementCount(given) !== count * elementCount(each)) {
    const needed = `${elementCount(each)} ${index === 0 ? 'offsets' : "scores ('num_classes')"}`;
    op.fail(`its bottom of shape ${formatDims(x.dims)} does not hold ${needed} for each of ${count} priors`);
  }
  return g.assume(g.reshape(x, [g.dim(x, 0), g.dim(priors, 0), ...each]), [null, count, ...each]);
}

const MOST_CLASSES = 2 ** 20;

const detectionOutput = lowering({
  inputs: [3, 3],
  args: {
    num_classes: int(undefined, 1),
    share_location: flag(true),
    background_label_id: int(0),
    code_type: choice(['CORNER', 'CENTER_SIZE', 'CORNER_SIZE'], 'CORNER'),
    variance_encoded_in_target: flag(false),
    confidence_threshold: float(-Infinity),
    nms_threshold: float(0.3, 0, 1),
    top_k: int(-1, -1),
    keep_top_k: int(-1, -1),
    clip: flag(false),
  },
  expects: () => [{ dims: ['batch', 'offsets'] }, { dims: ['batch', 'scores'] }, { dims: [1, 2, 'priors'] }],
  lower(g, op, { num_classes: classes, background_label_id: backgroundLabel, ...args }) {
    if (classes > MOST_CLASSES) op.fail(`'num_classes' must be at most ${MOST_CLASSES}`);
    if (classes === 1 && backgroundLabel === 0)
      op.fail("its one class is the background. Set 'background_label_id' to -1");
    const table = g.reshape(g.gather(op.withLeastRank(op.float(2), 3), 0), [2, -1, 1, 4]);
    const [priors, variances] = [0, 1].map((row) => g.gather(table, row));
    const offsets = perPrior(g, op, 0, priors, [args.share_location ? 1 : classes, 4]);
    const deltas = args.variance_encoded_in_target ? offsets : g.mul(offsets, variances);
    const rows = ssdDetections(
      g,
      BOX_CODES[args.code_type](g, priors, deltas),
      perPrior(g, op, 1, priors, [classes]),
      {
        classes,
        backgroundLabel,
        scoreThreshold: args.confidence_threshold,
        topK: args.top_k < 0 ? undefined : args.top_k,
        nmsThreshold: args.nms_threshold,
        keepTopK: args.keep_top_k < 0 ? undefined : args.keep_top_k,
        clip: args.clip,
      },
    );
    const top = chosen(g, g.unsqueeze(rows, [0, 1]), [1, 1, null, 7]);
    op.around.notes.ssd.push({ output: top.name, backgroundLabel, classes });
    return top;
  },
});

const LEAST_ROI_SIDE = 0.1;

/** `[R, bins, cells]`: the share of each cell of the map in each bin's mean, along one axis. */
function binWeights(g: GraphBuilder, start: Value, end: Value, bins: number, cells: Value): Value {
  const side = g.max(g.sub(end, start), LEAST_ROI_SIDE);
  const edges = g.add(g.div(g.mul(side, g.vector(range(0, bins + 1))), bins), start);
  const [first, last] = [g.floor(columns(g, edges, 0, bins)), g.ceil(columns(g, edges, 1, bins + 1))].map(
    (edge) => g.unsqueeze(edge, [2]),
  );
  const places = g.cast(g.iota(cells), 'float32');
  const inside = g.cast(g.and(g.greaterOrEqual(places, first), g.less(places, last)), 'float32');
  return g.div(inside, g.max(g.sum(inside, [2], true), 1));
}

/** A bin's mean is a product with one vector for its columns and one for its rows, which ONNX can differentiate. */
const psRoiPooling = lowering({
  ...roiOperands,
  args: { spatial_scale: float(1, 0), output_dim: int(undefined, 1), group_size: int(undefined, 1) },
  expects: ({ output_dim, group_size }) => [
    imageHint('NCHW', output_dim * group_size ** 2),
    { dims: ['count', 5] },
  ],
  lower(g, op, { spatial_scale, output_dim: outputs, group_size: bins }) {
    const x = op.withRank(op.float(0), 4);
    const [n, channels, h, w] = op.shape(x);
    if (typeof channels === 'number' && channels !== outputs * bins ** 2)
      op.fail(`'output_dim' and 'group_size' need ${outputs * bins ** 2} channels, not ${channels}`);
    const [images, boxes] = readRois(g, op);
    const edges = g.mul(g.add(roundHalfAway(g, boxes), g.vector([0, 0, 1, 1])), spatial_scale);
    const [across, down] = [0, 1].map((axis) =>
      binWeights(g, columns(g, edges, axis), columns(g, edges, axis + 2), bins, g.dim(x, 3 - axis)),
    );
    const [count, lines] = [op.sizes.of(boxes, 0), op.sizes.mul(n, h)];
    const ownImage = g.cast(g.equal(g.cast(images, 'int64'), g.iota(n)), 'float32');
    const rows = g.reshape(g.mul(g.unsqueeze(down, [2]), g.unsqueeze(ownImage, [1, 3])), [
      count,
      bins,
      lines,
      1,
    ]);

    // Column of bins, x, row of bins, output, image, y.
    const maps = g.transpose(g.reshape(x, [n, outputs, bins, bins, h, w]), [3, 5, 2, 1, 0, 4]);
    const flat = g.reshape(maps, [bins, w, op.sizes.mul(lines, bins * outputs)]);
    const narrowed = g.op('MatMul', [g.transpose(across, [1, 0, 2]), flat]);
    const means = g.op('MatMul', [g.reshape(narrowed, [bins, count, bins, outputs, lines]), rows]);
    return g.transpose(g.squeeze(means, [4]), [1, 3, 2, 0]);
  },
});

export const detectionLowerings: Record<string, Lowering> = {
  PriorBox: priorBox,
  DetectionOutput: detectionOutput,
  PSROIPooling: psRoiPooling,
};
