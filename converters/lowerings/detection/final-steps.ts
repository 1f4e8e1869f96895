// The steps that SeetaDet takes in NumPy, outside any graph. No Dragon operator has these names.
// RoIs are rows of image and box. Where a picture has fewer than another, the spare rows have the image -1.
import {
  clipBoxes,
  columns,
  decodeWeighted,
  centredBoxes,
  shortSides,
} from '../../../custom-ops/layers/detection/boxes.js';
import { denseCandidates, imageLimits } from '../../../custom-ops/layers/detection/decoders.js';
import {
  imageScales,
  pictureLimits,
  selectDetections,
} from '../../../custom-ops/layers/detection/detections.js';
import { PyramidPooler } from '../../../custom-ops/layers/detection/pooling.js';
import { orPlaceholder } from '../../../custom-ops/layers/detection/pyramid.js';
import { best, roisOf } from '../../../custom-ops/layers/detection/selection.js';
import { gridAnchors } from '../../../custom-ops/layers/detection/ssd.js';
import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { AnchorLevel } from '../../../graph/metadata/decoders.js';
import { POOLERS } from '../../../graph/metadata/detector-training.js';
import type { Dim, Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { choice, flag, float, int, ints, positives, type Arguments } from '../arguments.js';
import type { LoweringContext } from '../context.js';
import { lowering, MANY, type Lowering } from '../lowering.js';
import {
  anchorArguments,
  chosen,
  decoderInputs,
  denseArguments,
  denseDecoderFor,
  proposalsOf,
  rpnArguments,
} from './decoders.js';

const selectionArguments = {
  score_thresh: float(0.05),
  nms_thresh: float(0.5, 0, 1),
  detections: int(100, 0),
};

/** Boxes, scores, labels, images, and the boxes before they were clipped. The model records how they were chosen. */
function finish(
  g: GraphBuilder,
  op: LoweringContext,
  candidates: { boxes: Value; scores: Value; classes: Dim; imageInfo: Value },
  args: Arguments<typeof selectionArguments>,
): Value[] {
  const selection = {
    scoreThreshold: args.score_thresh,
    nmsThreshold: args.nms_thresh,
    limit: args.detections,
  };
  op.around.notes.detections = { ...selection, classes: Number(candidates.classes) };
  const found = selectDetections(g, candidates.boxes, candidates.scores, candidates.imageInfo, selection);
  return [found.boxes, found.scores, found.labels, found.images, found.unclipped].map((field) =>
    chosen(g, field, field.dims!.with(0, 'detections')),
  );
}

/** Training may give a head other classes, so no node after it may hold their number as a constant. */
function withOpenClasses(g: GraphBuilder, x: Value, axis: number): Value {
  return g.op('Identity', [x], {}, { types: [{ type: x.type, dims: x.dims!.with(axis, null) }] });
}

/** `[N, classes, K]`, from `[N, K, 1 + classes]`. */
function withoutBackground(g: GraphBuilder, scores: Value): Value {
  return g.transpose(columns(g, scores, 1, END), [0, 2, 1]);
}

/** The boxes `[N, B, R, 4]` that `[N * R, 4 * B]` deltas make of `[N, R, 5]` RoIs. */
function movedRois(g: GraphBuilder, rois: Value, deltas: Value, weights: readonly number[]): Value {
  const boxes = g.ints(g.div(g.dim(deltas, 1), 4));
  const byBox = g.transpose(g.reshape(deltas, [g.shape(rois, 0, 2), boxes, 4]), [0, 2, 1, 3]);
  return decodeWeighted(g, centredBoxes(g, g.unsqueeze(columns(g, rois, 1, 5), [1])), byBox, weights);
}

const denseDetections = lowering({
  inputs: [4, 4],
  args: { ...denseArguments, ...selectionArguments },
  lower(g, op, args) {
    const decoder = denseDecoderFor(args);
    const inputs = decoderInputs(g, op, decoder);
    const open = { ...inputs, scores: withOpenClasses(g, inputs.scores, 2) };
    const { boxes, found, classes } = denseCandidates(g, open, decoder);
    const isOwn = g.equal(g.unsqueeze(g.mod(found.indices, classes), [1]), g.unsqueeze(g.iota(classes), [1]));
    const scores = g.where(isOwn, g.unsqueeze(found.scores, [1]), -Infinity);
    return finish(
      g,
      op,
      { boxes, scores, classes: inputs.scores.dims![2], imageInfo: inputs.imageInfo },
      args,
    );
  },
});

/** `anchors` says how many of the `shapes`, each a width and a height, a level has. */
export function ssdLevels(args: Record<'strides' | 'anchors' | 'shapes', readonly number[]>): AnchorLevel[] {
  const shapes = [...args.shapes];
  return args.strides.map((stride, level) => ({
    stride,
    origin: stride / 2,
    shapes: range(0, args.anchors[level]).map(() => shapes.splice(0, 2) as [number, number]),
  }));
}

const ssdDetections = lowering({
  inputs: [3, 3],
  args: {
    ...selectionArguments,
    strides: anchorArguments.strides,
    anchors: ints(undefined, 1),
    shapes: positives(),
    weights: positives(),
    pre_nms_topk: int(300, 1),
  },
  lower(g, op, args) {
    const [probabilities, deltas, imageInfo] = [0, 1, 2].map((index) => op.float(index));
    const anchors = gridAnchors(g, ssdLevels(args), args.strides.at(-1)!);
    const [wanted, given] = [anchors.sizes.dims![0], deltas.dims![1]];
    if (typeof given === 'number' && given !== wanted)
      op.fail(`ANCHOR_GENERATOR.STRIDES makes ${wanted} anchors, but the network's maps have ${given}`);
    const [scales, limits] = [imageScales, pictureLimits].map((read) => g.unsqueeze(read(g, imageInfo), [1]));
    const boxes = clipBoxes(g, g.div(decodeWeighted(g, anchors, deltas, args.weights), scales), limits);
    const all = withoutBackground(g, withOpenClasses(g, probabilities, 2));
    const [ranked, places] = best(g, all, args.pre_nms_topk);
    const scores = g.op('ScatterElements', [g.filled(g.shape(all), -Infinity), places, ranked], { axis: 2 });
    return finish(g, op, { boxes, scores, classes: Number(probabilities.dims![2]) - 1, imageInfo }, args);
  },
});

const roiDetections = lowering({
  inputs: [4, 4],
  args: { ...selectionArguments, weights: positives(), agnostic: flag(false) },
  lower(g, op, args) {
    const [rois, probabilities, deltas, imageInfo] = [0, 1, 2, 3].map((index) => op.float(index));
    const [scales, limits] = [imageScales, pictureLimits].map((read) =>
      g.unsqueeze(read(g, imageInfo), [1, 2]),
    );
    const ofClasses = args.agnostic ? deltas : withOpenClasses(g, deltas, 1);
    const moved = g.div(movedRois(g, rois, ofClasses, args.weights), scales);
    // SeetaDet clips only the first class's boxes. Its published figures were measured so.
    const isFirst = g.unsqueeze(g.equal(g.iota(g.dim(moved, 1)), 0), [1, 2]);
    const boxes = g.where(isFirst, clipBoxes(g, moved, limits), moved);
    const isPresent = g.greater(g.unsqueeze(g.gather(rois, 0, 2), [1]), -1);
    const open = withOpenClasses(g, probabilities, 1);
    const all = withoutBackground(g, g.reshape(open, [g.shape(rois, 0, 2), g.dim(open, 1)]));
    const scores = g.where(g.and(isPresent, g.greater(shortSides(g, boxes), 0)), all, -Infinity);
    const classes = Number(probabilities.dims![1]) - 1;
    return finish(
      g,
      op,
      { boxes: args.agnostic ? g.squeeze(boxes, [1]) : boxes, scores, classes, imageInfo },
      args,
    );
  },
});

export const FINAL_STEPS: ReadonlyMap<string, Lowering> = new Map(
  Object.entries({
    DenseDetections: denseDetections,
    SsdDetections: ssdDetections,
    RoiDetections: roiDetections,
    /** `[levels, 2]`: the rows and columns of each map. */
    GridSizes: lowering({
      inputs: [1, MANY],
      lower: (g, op) =>
        g.concat(
          op.operator.inputs.map((_, i) => g.unsqueeze(g.shape(op.input(i), 2), [0])),
          0,
        ),
    }),
    /** RoIs `[N, R, 5]`. */
    Proposals: lowering({
      inputs: [4, 4],
      args: rpnArguments,
      lower(g, op, args) {
        const { boxes, kept } = proposalsOf(g, op, args);
        return chosen(g, roisOf(g, boxes, kept));
      },
    }),
    /** The RoIs of a cascade's next stage. */
    RefineRois: lowering({
      inputs: [3, 3],
      args: { weights: positives() },
      lower(g, op, { weights }) {
        const moved = g.squeeze(movedRois(g, op.float(0), op.float(1), weights), [1]);
        return chosen(
          g,
          g.concat([columns(g, op.float(0), 0), clipBoxes(g, moved, imageLimits(g, op.float(2)))], 2),
        );
      },
    }),
    /** Pools each RoI from the map that suits its size. The inputs are the RoIs, then the maps. */
    PyramidRoiPool: lowering({
      inputs: [2, MANY],
      args: {
        pooler: choice(POOLERS),
        resolution: int(undefined, 1),
        sampling_ratio: int(0),
        min_level: int(2, 0),
      },
      lower(g, op, { min_level: minLevel, sampling_ratio: samplingRatio, ...pooling }) {
        const [rois, ...maps] = op.operator.inputs.map((_, index) => op.float(index));
        const pooler = new PyramidPooler(g, maps, minLevel, { ...pooling, samplingRatio });
        return pooler.pool(g.op('Flatten', [rois], { axis: -1 }));
      },
    }),
    /** The detections as RoIs of the scaled pictures. With none there is a spare one, since layers may refuse an empty batch. */
    MaskRois: lowering({
      inputs: [3, 3],
      lower(g, op) {
        const [boxes, images] = [op.float(0), op.integer(1)];
        const scaled = g.mul(boxes, g.gather(imageScales(g, op.float(2)), images));
        return orPlaceholder(
          g,
          g.concat([g.unsqueeze(g.cast(images, 'float32'), [1]), scaled], 1),
          [-1, 0, 0, 1, 1],
        );
      },
    }),
    /** The probabilities of each detection's own class. */
    ClassMasks: lowering({
      inputs: [2, 2],
      lower(g, op) {
        const [logits, labels] = [op.float(0), op.integer(1)];
        const [rows, cells] = logits.dims!.slice(2).map(Number);
        const classes = g.dim(withOpenClasses(g, logits, 1), 1);
        const own = g.add(g.mul(g.iota(g.dim(labels, 0)), classes), labels);
        return g.assume(g.sigmoid(g.gather(g.reshape(logits, [-1, rows, cells]), own)), [
          'detections',
          rows,
          cells,
        ]);
      },
    }),
  }),
);
