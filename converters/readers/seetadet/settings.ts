// Every key of a SeetaDet config, with its default and what it may hold.
import { BOX_LOSSES, POOLERS } from '../../../graph/metadata/detector-training.js';
import {
  BOOLEAN,
  INTEGER,
  listOf,
  NON_NEGATIVE,
  NUMBER,
  POSITIVE,
  type Check,
} from '../../../graph/option-checks.js';
import { ACTIVATIONS, NORMS, type Activation, type Norm } from './parts/layers.js';

export class Setting<T> {
  constructor(
    readonly fallback: T,
    readonly check: Check,
  ) {}
}

/** Far above any real model's, and low enough that a slip cannot exhaust the memory. */
const [LARGEST_SIZE, MOST_LAYERS, HIGHEST_LEVEL] = [2 ** 16, 100, 12];

function between(least: number, most: number): Check {
  return {
    expected: `an integer from ${least} to ${most}`,
    accepts: (value) => INTEGER.accepts(value) && (value as number) >= least && (value as number) <= most,
  };
}

/** A list of `length` entries, or of one or more. */
function several(entry: Check, length?: number): Check {
  return {
    expected: `a list of ${length ?? 'one or more'}, each ${entry.expected}`,
    accepts: (value) =>
      listOf(entry).accepts(value) && (length ? (value as []).length === length : (value as []).length > 0),
  };
}

function choice<const T extends string>(fallback: NoInfer<T> | '', options: readonly T[]): Setting<T> {
  return new Setting(fallback as T, {
    expected: `one of ${options.map((option) => option || "''").join(', ')}`,
    accepts: (value) => options.includes(value as T),
  });
}

const TEXT: Check = { expected: 'text', accepts: (value) => typeof value === 'string' };
const CLASS_NAME: Check = {
  expected: 'a name',
  accepts: (value) => value !== '' && typeof value !== 'object',
};
const SHARE: Check = {
  expected: 'a number above 0, and at most 1',
  accepts: (value) => POSITIVE.accepts(value) && (value as number) <= 1,
};
const BOX_LOSS_TYPE: Check = {
  expected: `one of ${BOX_LOSSES.join(', ')}`,
  accepts: (value) => BOX_LOSSES.includes(String(value).toLowerCase() as never),
};
const PER_LEVEL: Check = {
  expected: 'a number above 0, or a list of them',
  accepts: (value) => several(POSITIVE).accepts(Array.isArray(value) ? value : [value]),
};

const checked =
  <T>(check: Check) =>
  (fallback: T): Setting<T> =>
    new Setting(fallback, check);

const text = checked<string>(TEXT);
const flag = checked<boolean>(BOOLEAN);
const integer = checked<number>(INTEGER);
const number = checked<number>(NUMBER);
const share = checked<number>(SHARE);
const nonNegative = checked<number>(NON_NEGATIVE);
const boxLoss = checked<string>(BOX_LOSS_TYPE);
const size = checked<number>(between(1, LARGEST_SIZE));
const sizeOrZero = checked<number>(between(0, LARGEST_SIZE));
const candidates = checked<number>(between(1, 2 ** 31 - 1));
const depth = checked<number>(between(0, MOST_LAYERS));
const level = checked<number>(between(1, HIGHEST_LEVEL));
const numbers = checked<number[]>(listOf(NUMBER));
const sizes = checked<number[]>(several(between(1, LARGEST_SIZE)));
const perLevel = checked<(number | number[])[]>(several(PER_LEVEL));
const norm = (fallback: Norm): Setting<Norm> => choice(fallback, Object.keys(NORMS) as Norm[]);
const activation = (fallback: Activation): Setting<Activation> =>
  choice(fallback, Object.keys(ACTIVATIONS) as Activation[]);

const CONV = choice('Conv2d', ['Conv2d', 'SepConv2d']);
const BOX_WEIGHTS = new Setting([10, 10, 5, 5], several(POSITIVE, 4));
const BOX_LOSS = { BBOX_REG_LOSS_TYPE: boxLoss('l1'), BBOX_REG_LOSS_WEIGHT: number(1) };
const TOWERS = { NUM_CONV: depth(4), CONV, ACTIVATION: activation('ReLU'), PRE_NMS_TOPK: candidates(1000) };
const ROI_HEAD = {
  POOLER_TYPE: choice('RoIAlignV2', POOLERS),
  POOLER_SAMPLING_RATIO: new Setting(0, between(-1, 64)),
  CONV_HEAD_DIM: size(256),
  NORM: norm(''),
};
const PICTURES = {
  DATASET: text(''),
  SCALES: sizes([640]),
  MAX_SIZE: sizeOrZero(1000),
  CROP_SIZE: sizeOrZero(0),
  IMS_PER_BATCH: integer(1),
};

function overlaps(
  positive: number,
  negative: number,
): Record<'POSITIVE_OVERLAP' | 'NEGATIVE_OVERLAP', Setting<number>> {
  return { POSITIVE_OVERLAP: number(positive), NEGATIVE_OVERLAP: number(negative) };
}

export const SETTINGS = {
  MODEL: {
    TYPE: choice('', ['retinanet', 'fcos', 'faster_rcnn', 'mask_rcnn', 'cascade_rcnn', 'ssd']),
    PRECISION: text('float32'),
    CLASSES: new Setting<(string | number | boolean)[]>(['__background__'], listOf(CLASS_NAME)),
    PIXEL_MEAN: new Setting([103.53, 116.28, 123.675], several(NON_NEGATIVE, 3)),
    PIXEL_STD: new Setting([57.375, 57.12, 58.395], several(POSITIVE, 3)),
    FOCAL_LOSS_ALPHA: number(0.25),
    FOCAL_LOSS_GAMMA: number(2),
  },
  BACKBONE: {
    TYPE: text(''),
    NORM: norm('FrozenBN'),
    COARSEST_STRIDE: sizeOrZero(32),
    FREEZE_AT: integer(2),
    DROP_PATH_RATE: number(0),
  },
  FPN: {
    MIN_LEVEL: level(3),
    MAX_LEVEL: level(7),
    FUSE_LEVEL: new Setting(5, between(0, HIGHEST_LEVEL)),
    FUSE_TYPE: choice('sum', ['sum', 'weighted']),
    NUM_BLOCKS: depth(1),
    DIM: size(256),
    CONV,
    NORM: norm(''),
    ACTIVATION: activation(''),
  },
  ANCHOR_GENERATOR: {
    STRIDES: new Setting([8, 16, 32, 64, 128], several(POSITIVE)),
    SIZES: perLevel([32, 64, 128, 256, 512]),
    ASPECT_RATIOS: perLevel([[0.5, 1, 2]]),
  },
  RETINANET: { ...TOWERS, ...BOX_LOSS, ...overlaps(0.5, 0.4), NORM: norm('') },
  FCOS: {
    ...TOWERS,
    ...BOX_LOSS,
    BBOX_REG_LOSS_TYPE: boxLoss('giou'),
    NORM: norm('GN'),
    CENTER_SAMPLING_RADIUS: nonNegative(1.5),
    CORNER_SAMPLING_RADIUS: nonNegative(4),
  },
  SSD: {
    ...BOX_LOSS,
    ...overlaps(0.5, 0.5),
    POSITIVE_FRACTION: share(0.25),
    PRE_NMS_TOPK: candidates(300),
    BBOX_REG_WEIGHTS: BOX_WEIGHTS,
  },
  RPN: {
    ...BOX_LOSS,
    ...overlaps(0.7, 0.3),
    NUM_CONV: depth(1),
    NMS_THRESH: share(0.7),
    PRE_NMS_TOPK_TEST: candidates(1000),
    POST_NMS_TOPK_TEST: candidates(1000),
    PRE_NMS_TOPK_TRAIN: integer(2000),
    POST_NMS_TOPK_TRAIN: integer(1000),
    BATCH_SIZE: size(256),
    POSITIVE_FRACTION: share(0.5),
  },
  FAST_RCNN: {
    ...ROI_HEAD,
    ...BOX_LOSS,
    ...overlaps(0.5, 0.5),
    MIN_LEVEL: level(2),
    MAX_LEVEL: level(5),
    POOLER_RESOLUTION: size(7),
    NUM_CONV: depth(0),
    NUM_FC: depth(2),
    FC_HEAD_DIM: size(1024),
    BBOX_REG_CLS_AGNOSTIC: flag(false),
    BBOX_REG_WEIGHTS: BOX_WEIGHTS,
    BATCH_SIZE: size(512),
    POSITIVE_FRACTION: share(0.25),
  },
  MASK_RCNN: { ...ROI_HEAD, POOLER_RESOLUTION: size(14), NUM_CONV: depth(4) },
  CASCADE_RCNN: {
    MASK_ON: flag(false),
    POSITIVE_OVERLAP: new Setting([0.5, 0.6, 0.7], several(NUMBER)),
    BBOX_REG_WEIGHTS: new Setting(
      [1, 2, 3].map((stage) => BOX_WEIGHTS.fallback.map((weight) => stage * weight)),
      several(BOX_WEIGHTS.check),
    ),
  },
  TEST: {
    ...PICTURES,
    SCORE_THRESH: new Setting(0.05, NON_NEGATIVE),
    NMS_THRESH: share(0.5),
    DETECTIONS_PER_IM: integer(100),
    LOADER: text('det_test'),
    JSON_DATASET: text(''),
    EVALUATOR: text(''),
  },
  TRAIN: {
    ...PICTURES,
    SCALES_RANGE: new Setting([1, 1], several(POSITIVE, 2)),
    COLOR_JITTER: number(0),
    USE_DIFF: flag(false),
    WEIGHTS: text(''),
    LOADER: text('det_train'),
    NUM_WORKERS: integer(3),
    COMPRESS_MEMORY: flag(false),
  },
  SOLVER: {
    OPTIMIZER: text('SGD'),
    BASE_LR: number(0.001),
    MIN_LR: number(0),
    MOMENTUM: number(0.9),
    WEIGHT_DECAY: number(0.0001),
    CLIP_NORM: number(0),
    LOSS_SCALE: number(1024),
    LR_POLICY: text('steps_with_decay'),
    LAYER_LR_DECAY: number(1),
    DECAY_STEPS: numbers([]),
    DECAY_GAMMA: number(0.1),
    WARM_UP_STEPS: integer(1000),
    WARM_UP_FACTOR: number(0.001),
    MAX_STEPS: integer(40000),
    DISPLAY: integer(20),
    SNAPSHOT_EVERY: integer(5000),
    SNAPSHOT_PREFIX: text(''),
  },
  NUM_GPUS: integer(1),
  GPU_ID: integer(0),
  RNG_SEED: integer(3),
};
