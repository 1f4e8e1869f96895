// What a new model is made of. Detectors are SeetaDet's, with necks, heads and pictures that suit a laptop.
import type { BackboneOptions } from '../readers/seetadet/parts/backbones/backbone.js';

/** Values by the dotted keys of a SeetaDet config. */
export type Settings = Readonly<Record<string, unknown>>;

/** Its norms keep their statistics, which a small dataset's batches would measure badly. */
export const CLASSIFIER: BackboneOptions = { norm: 'Affine', freezeAt: 0, side: 0 };

/** A detector scales a picture's shorter side to the first, or less if the longer would exceed the second. */
export const SIDES = { resize: 384, longestSide: 640 };

const WIDTH = 64;

const RCNN: Settings = {
  'FPN.DIM': WIDTH,
  'FPN.MAX_LEVEL': 6,
  'RPN.PRE_NMS_TOPK_TRAIN': 1000,
  'RPN.POST_NMS_TOPK_TRAIN': 300,
  'RPN.PRE_NMS_TOPK_TEST': 1000,
  'RPN.POST_NMS_TOPK_TEST': 300,
  'FAST_RCNN.BATCH_SIZE': 128,
  'FAST_RCNN.FC_HEAD_DIM': 256,
  // A rare class then learns its boxes from the others.
  'FAST_RCNN.BBOX_REG_CLS_AGNOSTIC': true,
};

export const DETECTORS = {
  retinanet: {
    'MODEL.TYPE': 'retinanet',
    'RETINANET.NUM_CONV': 2,
    'FPN.DIM': WIDTH,
    'ANCHOR_GENERATOR.SIZES': [24, 48, 96, 192, 384],
  },
  fcos: {
    'MODEL.TYPE': 'fcos',
    'FPN.DIM': WIDTH,
    'ANCHOR_GENERATOR.SIZES': [8, 16, 32, 64, 128],
    'ANCHOR_GENERATOR.ASPECT_RATIOS': [[1]],
    'TEST.NMS_THRESH': 0.6,
  },
  'faster-rcnn': {
    ...RCNN,
    'MODEL.TYPE': 'faster_rcnn',
    'FPN.MIN_LEVEL': 3,
    'FAST_RCNN.MIN_LEVEL': 3,
    'ANCHOR_GENERATOR.STRIDES': [8, 16, 32, 64],
    'ANCHOR_GENERATOR.SIZES': [32, 64, 128, 256].map((size) => [0.75 * size, 1.125 * size]),
  },
  // Masks need the finest level.
  'mask-rcnn': {
    ...RCNN,
    'MODEL.TYPE': 'mask_rcnn',
    'FPN.MIN_LEVEL': 2,
    'ANCHOR_GENERATOR.STRIDES': [4, 8, 16, 32, 64],
    'ANCHOR_GENERATOR.SIZES': [20, 40, 80, 160, 320],
    'MASK_RCNN.CONV_HEAD_DIM': WIDTH,
  },
} satisfies Record<string, Settings>;
