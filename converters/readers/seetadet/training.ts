// A config's settings for training, as the model records them.
import type {
  BoxLoss,
  FromConfig,
  Overlaps,
  RcnnTraining,
  Sampling,
} from '../../../graph/metadata/detector-training.js';
import type { Config } from './config.js';

export function boxLossOf(section: Config['RPN' | 'FAST_RCNN' | 'SSD' | 'RETINANET' | 'FCOS']): BoxLoss {
  return {
    type: section.BBOX_REG_LOSS_TYPE.toLowerCase() as BoxLoss['type'],
    weight: section.BBOX_REG_LOSS_WEIGHT,
  };
}

export function overlapsOf(section: Config['RPN' | 'FAST_RCNN' | 'SSD' | 'RETINANET']): Overlaps {
  return { positive: section.POSITIVE_OVERLAP, negative: section.NEGATIVE_OVERLAP };
}

export function samplingOf({ BATCH_SIZE, POSITIVE_FRACTION }: Config['RPN' | 'FAST_RCNN']): Sampling {
  return { count: BATCH_SIZE, positives: Math.max(Math.round(BATCH_SIZE * POSITIVE_FRACTION), 1) };
}

export function rpnTrainingOf({ RPN }: Config): RcnnTraining['rpn'] {
  const [topK, limit] = [RPN.PRE_NMS_TOPK_TRAIN, RPN.POST_NMS_TOPK_TRAIN].map((most) =>
    most > 0 ? most : 2 ** 31 - 1,
  );
  return {
    matching: overlapsOf(RPN),
    sampling: samplingOf(RPN),
    boxLoss: boxLossOf(RPN),
    topK,
    limit,
    nmsThreshold: RPN.NMS_THRESH,
  };
}

/** An SSD's anchors are for one size. */
export function dataSettingsOf({ MODEL, TRAIN }: Config): Omit<FromConfig, 'boxLoss'> {
  const sizes = {
    scales: TRAIN.SCALES,
    longestSide: Math.max(TRAIN.MAX_SIZE, ...TRAIN.SCALES),
    range: TRAIN.SCALES_RANGE as [number, number],
    crop: TRAIN.CROP_SIZE,
  };
  return { sizes: MODEL.TYPE === 'ssd' ? undefined : sizes, useDifficult: TRAIN.USE_DIFF };
}
