import { poolRegions } from '../../../custom-ops/layers/detection/pooling.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Pooling } from '../../../graph/metadata/detector-training.js';
import type { Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { dataFormat, flag, float, int, type Arguments } from '../arguments.js';
import { channelsFirst } from '../channels.js';
import { imageHint, type Hint } from '../hint.js';
import { lowering, ONLY_FLOAT32, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

const ROI_WIDTH = 5;

const commonArguments = { spatial_scale: float(1, 0), data_format: dataFormat };
const arguments2019 = { pool_h: int(undefined, 1), pool_w: int(undefined, 1), ...commonArguments };
const arguments2024 = { pooled_h: int(undefined, 1), pooled_w: int(undefined, 1), ...commonArguments };

type CommonArguments = Arguments<typeof commonArguments>;

export const roiOperands = {
  inputs: [2, 2],
  viaFloat32: ONLY_FLOAT32,
  expects: ({ data_format }: CommonArguments): Hint[] => [
    imageHint(data_format),
    { dims: ['count', ROI_WIDTH] },
  ],
} as const;

/** The image `[R, 1]` and the box `[R, 4]` of each RoI. Caffe's may have further axes of 1. */
export function readRois(g: GraphBuilder, op: LoweringContext): [images: Value, boxes: Value] {
  const given = op.float(1);
  const rois = Number(given.dims?.length) > 2 ? g.op('Flatten', [given], { axis: 1 }) : op.withRank(given, 2);
  if (typeof rois.dims![1] === 'number' && rois.dims![1] !== ROI_WIDTH) {
    op.fail(`RoIs are rows of [image, x1, y1, x2, y2], but theirs is the shape ${formatDims(given.dims)}`);
  }
  return [g.slice(rois, [0], [1], [1]), g.slice(rois, [1], [ROI_WIDTH], [1])];
}

/** Pools each RoI `[image, x1, y1, x2, y2]`. A negative image index, which ONNX refuses, gives zeros. */
function perRoi(
  g: GraphBuilder,
  op: LoweringContext,
  pooler: Pooling['pooler'],
  size: number[],
  args: CommonArguments,
): Value {
  const [images, boxes] = readRois(g, op);
  const present = g.unsqueeze(g.greater(images, -1), [2, 3]);
  return channelsFirst(g, op, op.withRank(op.float(0), 4), args.data_format, (x) =>
    g.where(present, poolRegions(g, x, g.relu(images), boxes, pooler, { ...args, size }), 0),
  );
}

export const roiLowerings: Lowerings = {
  ROIPool: lowering({
    ...roiOperands,
    args: arguments2019,
    lower: (g, op, args) => perRoi(g, op, 'RoIPool', [args.pool_h, args.pool_w], args),
  }),
  RoiPool: lowering({
    ...roiOperands,
    args: arguments2024,
    lower: (g, op, args) => perRoi(g, op, 'RoIPool', [args.pooled_h, args.pooled_w], args),
  }),
  ROIAlign: lowering({
    ...roiOperands,
    args: { ...arguments2019, sampling_ratio: int(2) },
    lower: (g, op, args) => perRoi(g, op, 'RoIAlign', [args.pool_h, args.pool_w], args),
  }),
  RoiAlign: lowering({
    ...roiOperands,
    args: { ...arguments2024, sampling_ratio: int(0), aligned: flag(false) },
    lower: (g, op, args) =>
      perRoi(g, op, args.aligned ? 'RoIAlignV2' : 'RoIAlign', [args.pooled_h, args.pooled_w], args),
  }),
};
