// SeetaDet's plugin operators.
import { withScaledGradient } from '../../../custom-ops/layers/blocks.js';
import { columns } from '../../../custom-ops/layers/detection/boxes.js';
import {
  decodeDense,
  selectProposals,
  type DecoderInputs,
} from '../../../custom-ops/layers/detection/decoders.js';
import { resampleSquares } from '../../../custom-ops/layers/detection/pooling.js';
import { distributeRois, scalesOf } from '../../../custom-ops/layers/detection/pyramid.js';
import {
  candidateRows,
  inclusiveSurvivors,
  rowsWhere,
} from '../../../custom-ops/layers/detection/selection.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { quote } from '../../../graph/errors.js';
import type { Decoder } from '../../../graph/metadata/decoders.js';
import type { Dim, Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { choice, described, float, int, ints, positives, type Arguments } from '../arguments.js';
import type { Hint } from '../hint.js';
import { lowering, MANY, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

export const anchorArguments = { strides: positives(), ratios: positives(), scales: positives() };

export const pyramidArguments = {
  min_level: int(2, 0),
  max_level: int(5, 0),
  canonical_level: int(4),
  canonical_scale: int(224, 1),
};

/** A choice of boxes has no gradient. */
export function chosen(g: GraphBuilder, result: Value, dims?: readonly Dim[]): Value {
  return g.stopGradient(dims ? g.assume(result, dims) : result);
}

/** An input as float32, whose sizes are those of `wanted` wherever both are known. */
export function shaped(g: GraphBuilder, op: LoweringContext, index: number, wanted: readonly Dim[]): Value {
  const x = op.withRank(op.input(index), wanted.length);
  if (
    wanted.some((size, axis) => size !== null && typeof x.dims![axis] === 'number' && x.dims![axis] !== size)
  )
    op.fail(
      `${quote(op.operator.inputs[index])} must have the shape ${formatDims(wanted)}, not ${formatDims(x.dims)}`,
    );
  return g.cast(x, 'float32');
}

export function checkLevels(
  op: LoweringContext,
  { min_level, max_level }: Arguments<typeof pyramidArguments>,
): void {
  const { length } = op.operator.outputs;
  if (length !== max_level - min_level + 1)
    op.fail(`it has ${length} outputs for the levels ${min_level} to ${max_level}`);
}

function decoderHints(scores: readonly Dim[], levels: number): Hint[] {
  return [
    { dims: scores },
    { dims: ['batch', 4, 'anchors'] },
    { type: 'float32', dims: ['batch', 4] },
    { type: 'int64', dims: [levels, 2] },
  ];
}

/** Reads a decoder's inputs, and has the model record it. */
export function decoderInputs(
  g: GraphBuilder,
  op: LoweringContext,
  decoder: Omit<Decoder, 'tensors'>,
): DecoderInputs {
  const inputs = {
    scores: shaped(g, op, 0, decoder.type === 'dense' ? [null, null, null] : [null, null]),
    deltas: shaped(g, op, 1, [null, 4, null]),
    imageInfo: shaped(g, op, 2, [null, null]),
    gridInfo: g.cast(op.withRank(op.integer(3), 2), 'int64'),
  };
  const levels = inputs.gridInfo.dims![0];
  if (typeof levels === 'number' && levels !== decoder.strides.length)
    op.fail(`it has ${decoder.strides.length} strides, but ${levels} rows of grid_info`);
  const [scores, deltas, imageInfo, gridInfo] = [0, 1, 2, 3].map((index) => op.input(index).name);
  op.around.notes.decoders.push({ ...decoder, tensors: { scores, deltas, imageInfo, gridInfo } });
  return inputs;
}

export const denseArguments = {
  ...anchorArguments,
  pre_nms_topk: int(1000, 1),
  score_thresh: float(0.05),
  transform_type: choice(['default', 'linear'], 'default'),
};

export const rpnArguments = {
  ...anchorArguments,
  pre_nms_topk: int(1000, 1),
  post_nms_topk: int(1000, 1),
  nms_thresh: float(0.7, 0, 1),
};

export function denseDecoderFor(args: Arguments<typeof denseArguments>): Omit<Decoder, 'tensors'> {
  const { strides, ratios, scales, transform_type: transform, pre_nms_topk: topK } = args;
  return { type: 'dense', strides, ratios, scales, transform, topK, scoreThreshold: args.score_thresh };
}

/** The boxes that an RPN's operator proposes, and which of them count. */
export function proposalsOf(
  g: GraphBuilder,
  op: LoweringContext,
  args: Arguments<typeof rpnArguments>,
): ReturnType<typeof selectProposals> {
  const { strides, ratios, scales, pre_nms_topk: topK, nms_thresh: threshold, post_nms_topk: limit } = args;
  const decoder = { type: 'rpn', strides, ratios, scales, transform: 'default', topK } as const;
  return selectProposals(g, decoderInputs(g, op, decoder), decoder, { threshold, limit });
}

const denseDecoder = lowering({
  inputs: [4, 4],
  args: denseArguments,
  expects: ({ strides }) => decoderHints(['batch', 'anchors', 'classes'], strides.length),
  lower(g, op, args) {
    const decoder = denseDecoderFor(args);
    return chosen(g, decodeDense(g, decoderInputs(g, op, decoder), decoder), [null, 7]);
  },
});

const rpnDecoder = lowering({
  inputs: [4, 4],
  args: { ...rpnArguments, ...pyramidArguments },
  expects: ({ strides }) => decoderHints(['batch', 'anchors'], strides.length),
  lower(g, op, args) {
    checkLevels(op, args);
    const { boxes, kept } = proposalsOf(g, op, args);
    const rois = rowsWhere(g, candidateRows(g, [boxes]), g.reshape(kept, [-1]));
    return distributeRois(g, rois, scalesOf(g, rois, args.canonical_scale), {
      minLevel: args.min_level,
      maxLevel: args.max_level,
      canonicalLevel: args.canonical_level,
      placeholder: [-1, 0, 0, 0, 0],
    }).map((level) => chosen(g, level, [null, 5]));
  },
});

export const detectionLowerings: Lowerings = {
  DenseDecoder: denseDecoder,
  RetinaNetDecoder: denseDecoder,
  RPNDecoder: rpnDecoder,
  NonMaxSuppression: lowering({
    args: { iou_threshold: float(0.5, 0, 1) },
    expects: () => [{ dims: ['count', 5] }],
    lower(g, op, { iou_threshold }) {
      const boxes = g.unsqueeze(columns(g, shaped(g, op, 0, [null, 5]), 0, 4), [0]);
      return g.gather(g.op('NonZero', [inclusiveSurvivors(g, boxes, iou_threshold)]), 1);
    },
  }),
  PasteMask: lowering({
    inputs: [2, 2],
    args: { sizes: described(ints(undefined, 0)), mask_threshold: float(0.5) },
    expects: () => [{ dims: ['count', 'height', 'width'] }, { dims: ['count', 4] }],
    lower(g, op, { mask_threshold, ...args }) {
      const [masks, boxes] = [shaped(g, op, 0, [null, null, null]), shaped(g, op, 1, [null, 4])];
      const sizes = op.list(args.sizes).map((size) => g.ints([size]));
      if (sizes.length !== 2) op.fail("'sizes' must be a height and a width");
      const pasted = resampleSquares(g, masks, (axis) => {
        const [start, end] = [axis, axis + 2].map((corner) => columns(g, boxes, corner));
        const centres = g.add(g.cast(g.iota(sizes[1 - axis]), 'float32'), 0.5);
        return g.div(g.sub(centres, start), g.sub(end, start));
      });
      return g.cast(g.greaterOrEqual(pasted, mask_threshold), 'uint8');
    },
  }),
  IdentityScale: lowering({
    inputs: [1, MANY],
    args: { scale: float(1) },
    keeps: 'shape',
    lower: (g, op, { scale }) =>
      op.operator.inputs.map((_, index) => withScaledGradient(g, op.float(index), scale)),
  }),
};
