// What a detector's source says about training it on boxes. Its graph only predicts, so none of this shows there.
import {
  BOOLEAN,
  listOf,
  NAME,
  NON_NEGATIVE,
  NUMBER,
  OBJECT,
  oneOf,
  POSITIVE,
  POSITIVE_COUNT,
  type Check,
} from '../option-checks.js';
import type { AnchorLevel } from './decoders.js';
import { MetadataEntry } from './entry.js';

export const BOX_LOSSES = ['l1', 'smooth_l1', 'giou'] as const;

/** By SeetaDet's names. The second RoIAlign takes a pixel's centre to lie half a pixel in. */
export const POOLERS = ['RoIPool', 'RoIAlign', 'RoIAlignV2'] as const;

export interface BoxLoss {
  type: (typeof BOX_LOSSES)[number];
  weight: number;
}

/** An IoU from `positive` makes a positive, and one below `negative` a negative. */
export interface Overlaps {
  positive: number;
  negative: number;
}

/** FCOS's matching, in anchor widths. A 0 switches its test off. */
export interface Centres {
  /** How near a box's centre a positive lies. */
  radius: number;
  /** A level takes the boxes whose farthest side is from this to twice this away. */
  reach: number;
}

/** For each picture. */
export interface Sampling {
  count: number;
  /** The most of them that may be positive. */
  positives: number;
}

export interface Pooling {
  pooler: (typeof POOLERS)[number];
  resolution: number;
  samplingRatio: number;
}

/** A head that reads regions. `pooled` and `logits` name its first and last tensors. */
export interface RoiHead extends Pooling {
  pooled: string;
  logits: string;
}

export interface Stage extends RoiHead {
  deltas: string;
  /** What its deltas are multiplied by. */
  weights: readonly number[];
  matching: Overlaps;
}

/** How a SeetaDet config scales its pictures in training. */
export interface TrainingSizes {
  /** One is drawn for the shorter side. */
  scales: readonly number[];
  longestSide: number;
  /** The least and the greatest of a further factor. */
  range: readonly [number, number];
  /** The side of a square that is cut out or padded to, or 0. */
  crop: number;
}

export interface FromConfig {
  /** Without them, pictures are scaled as for prediction. */
  sizes?: TrainingSizes;
  /** Pascal VOC's difficult objects count as any others. */
  useDifficult: boolean;
  boxLoss: BoxLoss;
}

/** RetinaNet and FCOS. Their tensors and anchors are their decoder's. */
export interface DenseTraining extends FromConfig {
  family: 'dense';
  matching: Overlaps | Centres;
  focal: { alpha: number; gamma: number };
}

export interface SsdTraining extends FromConfig {
  family: 'ssd';
  /** `[N, anchors, 1 + classes]` and `[N, anchors, 4]`. */
  logits: string;
  deltas: string;
  weights: readonly number[];
  anchors: readonly AnchorLevel[];
  matching: Overlaps;
  negativesPerPositive: number;
}

/** The RPN's tensors and anchors are its decoder's. */
export interface RcnnTraining extends FromConfig {
  family: 'rcnn';
  rpn: {
    matching: Overlaps;
    sampling: Sampling;
    boxLoss: BoxLoss;
    /** How many proposals a level may give, and how many of all stay after NMS. */
    topK: number;
    limit: number;
    nmsThreshold: number;
  };
  /** The maps that regions are pooled from, and the level of the first. */
  maps: readonly string[];
  minLevel: number;
  sampling: Sampling;
  /** One box serves all classes. */
  agnostic: boolean;
  stages: readonly Stage[];
  mask?: RoiHead;
}

/** py-faster-rcnn's nets. Their settings are that project's own. */
export interface CaffeRcnnTraining {
  family: 'py-faster-rcnn';
  anchors: AnchorLevel;
  /** What the proposal layer reads. */
  rpn: { scores: string; deltas: string; imageInfo: string };
  rois: string;
  /** The second stage of a train net, whose `rois` are an input. */
  fed?: { logits: string; deltas: string };
}

export type DetectorTraining = DenseTraining | SsdTraining | RcnnTraining | CaffeRcnnTraining;

function fields(checks: Record<string, Check>): Check {
  return {
    expected: OBJECT.expected,
    accepts: (value) =>
      OBJECT.accepts(value) &&
      Object.entries(checks).every(([key, check]) => check.accepts((value as Record<string, unknown>)[key])),
  };
}

function either(...checks: Check[]): Check {
  return { expected: checks[0].expected, accepts: (value) => checks.some(({ accepts }) => accepts(value)) };
}

const ABSENT: Check = { expected: 'absent', accepts: (value) => value === undefined };
const BOX_LOSS = fields({ type: oneOf(BOX_LOSSES), weight: NUMBER });
const OVERLAPS = fields({ positive: NUMBER, negative: NUMBER });
const SAMPLING = fields({ count: POSITIVE_COUNT, positives: POSITIVE_COUNT });
const LEVEL = fields({ stride: POSITIVE, origin: NUMBER, shapes: listOf(listOf(POSITIVE)) });
const ROI_HEAD = {
  pooler: oneOf(POOLERS),
  resolution: POSITIVE_COUNT,
  samplingRatio: NUMBER,
  pooled: NAME,
  logits: NAME,
};
const REGRESSION = { deltas: NAME, weights: listOf(POSITIVE), matching: OVERLAPS };
const FROM_CONFIG = {
  sizes: either(
    fields({
      scales: listOf(POSITIVE_COUNT),
      longestSide: POSITIVE_COUNT,
      range: listOf(POSITIVE),
      crop: NON_NEGATIVE,
    }),
    ABSENT,
  ),
  useDifficult: BOOLEAN,
  boxLoss: BOX_LOSS,
};

const FAMILIES: Record<DetectorTraining['family'], Check> = {
  dense: fields({
    ...FROM_CONFIG,
    matching: either(OVERLAPS, fields({ radius: NON_NEGATIVE, reach: NON_NEGATIVE })),
    focal: fields({ alpha: NUMBER, gamma: NUMBER }),
  }),
  ssd: fields({
    ...FROM_CONFIG,
    ...REGRESSION,
    logits: NAME,
    anchors: listOf(LEVEL),
    negativesPerPositive: NON_NEGATIVE,
  }),
  rcnn: fields({
    ...FROM_CONFIG,
    rpn: fields({
      matching: OVERLAPS,
      sampling: SAMPLING,
      boxLoss: BOX_LOSS,
      topK: POSITIVE_COUNT,
      limit: POSITIVE_COUNT,
      nmsThreshold: POSITIVE,
    }),
    maps: listOf(NAME),
    minLevel: NUMBER,
    sampling: SAMPLING,
    agnostic: BOOLEAN,
    stages: listOf(fields({ ...ROI_HEAD, ...REGRESSION })),
    mask: either(fields(ROI_HEAD), ABSENT),
  }),
  'py-faster-rcnn': fields({
    anchors: LEVEL,
    rpn: fields({ scores: NAME, deltas: NAME, imageInfo: NAME }),
    rois: NAME,
    fed: either(fields({ logits: NAME, deltas: NAME }), ABSENT),
  }),
};

export const DETECTOR_TRAINING = new MetadataEntry<DetectorTraining>(
  'dragon-onnx.detector-training',
  1,
  (training) => FAMILIES[training.family].accepts(training),
);

/** Starting every class this unlikely keeps the many empty anchors from swamping the first steps. */
const CLASS_PRIOR = 0.01;
/** The first bias of a dense detector's class scores. */
export const CLASS_PRIOR_BIAS = Math.log(CLASS_PRIOR / (1 - CLASS_PRIOR));
