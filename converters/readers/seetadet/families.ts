// Each family of detectors: its heads, and the steps from their predictions to the final detections.
import { InputError } from '../../../graph/errors.js';
import { DETECTION_OUTPUTS as OUT, IMAGE_INFO } from '../../../graph/metadata/detections.js';
import type { DetectorTraining, Stage } from '../../../graph/metadata/detector-training.js';
import { ssdLevels } from '../../lowerings/detection/final-steps.js';
import type { Config } from './config.js';
import { rpnHead, ssdHead, towerHead } from './parts/dense-heads.js';
import { namesOf } from './parts/layers.js';
import { boxHead, maskHead, type RoiOptions } from './parts/roi-heads.js';
import type { Feature, Scope } from './parts/scope.js';
import { boxLossOf, dataSettingsOf, overlapsOf, rpnTrainingOf, samplingOf } from './training.js';

export interface Detector {
  /** The names of the model's outputs. */
  outputs: string[];
  training: DetectorTraining;
}

type Family = (s: Scope, maps: readonly Feature[], config: Config) => Detector;

const RESULTS = [OUT.boxes, OUT.scores, OUT.labels, OUT.images];

function classCount({ MODEL }: Config): number {
  return MODEL.CLASSES.length - 1;
}

function selection({ TEST }: Config): Record<string, number> {
  return {
    score_thresh: TEST.SCORE_THRESH,
    nms_thresh: TEST.NMS_THRESH,
    detections: Math.max(TEST.DETECTIONS_PER_IM, 0),
  };
}

/** A list for each map. One entry serves them all. */
function perLevel(
  { ANCHOR_GENERATOR }: Config,
  key: 'SIZES' | 'ASPECT_RATIOS',
  maps: readonly Feature[],
): number[][] {
  const { STRIDES, [key]: entries } = ANCHOR_GENERATOR;
  const refuse = (name: string, { length }: readonly unknown[]): never => {
    throw new InputError(
      `ANCHOR_GENERATOR.${name} has ${length} entries, and BACKBONE.TYPE and FPN give ${maps.length} levels.`,
    );
  };
  if (STRIDES.length !== maps.length) refuse('STRIDES', STRIDES);
  if (entries.length !== 1 && entries.length !== maps.length) refuse(key, entries);
  return maps.map((_, level) => [entries[level] ?? entries[0]].flat());
}

/** SeetaDet's decoders take every level's anchors from the first level's. */
function anchorLayout(
  config: Config,
  maps: readonly Feature[],
  perOctave: number,
): Record<'strides' | 'ratios' | 'scales', number[]> {
  const strides = config.ANCHOR_GENERATOR.STRIDES;
  const [[sizes], [ratios]] = [perLevel(config, 'SIZES', maps), perLevel(config, 'ASPECT_RATIOS', maps)];
  const octave = Array.from({ length: perOctave }, (_, step) =>
    sizes.map((size) => size * 2 ** (step / perOctave)),
  );
  return { strides, ratios, scales: octave.flat().map((size) => size / strides[0]) };
}

function dense(section: 'RETINANET' | 'FCOS'): Family {
  return (s, maps, config) => {
    const [{ NUM_CONV, CONV, NORM, ACTIVATION, PRE_NMS_TOPK }, isFcos] = [
      config[section],
      section === 'FCOS',
    ];
    const layout = anchorLayout(config, maps, isFcos ? 1 : 3);
    const anchors = layout.ratios.length * layout.scales.length;
    if (isFcos && anchors > 1)
      throw new InputError(
        'FCOS has one anchor in a cell. Give ANCHOR_GENERATOR one size for each level, and ASPECT_RATIOS: [[1.0]].',
      );
    const { scores, deltas } = towerHead(s.at('bbox_head'), maps, {
      depth: NUM_CONV,
      separable: CONV === 'SepConv2d',
      norm: NORM,
      activation: ACTIVATION,
      classes: classCount(config),
      anchors,
      centerness: isFcos,
    });
    const args = {
      ...layout,
      ...selection(config),
      pre_nms_topk: PRE_NMS_TOPK,
      transform_type: isFcos ? 'linear' : 'default',
    };
    const outputs = s.ops(
      'DenseDetections',
      [scores, deltas, IMAGE_INFO, s.op('GridSizes', namesOf(maps))],
      args,
      RESULTS,
    );
    const { MODEL, FCOS, RETINANET } = config;
    return {
      outputs,
      training: {
        family: 'dense',
        ...dataSettingsOf(config),
        matching: isFcos
          ? { radius: FCOS.CENTER_SAMPLING_RADIUS, reach: FCOS.CORNER_SAMPLING_RADIUS }
          : overlapsOf(RETINANET),
        focal: { alpha: MODEL.FOCAL_LOSS_ALPHA, gamma: MODEL.FOCAL_LOSS_GAMMA },
        boxLoss: boxLossOf(config[section]),
      },
    };
  };
}

const ssd: Family = (s, maps, config) => {
  const { ANCHOR_GENERATOR, FPN, SSD, TEST } = config;
  const [sizes, ratios] = [perLevel(config, 'SIZES', maps), perLevel(config, 'ASPECT_RATIOS', maps)];
  if (sizes.some(({ length }) => length !== 2))
    throw new InputError('An SSD needs a least and a greatest size in each entry of ANCHOR_GENERATOR.SIZES.');
  if (ANCHOR_GENERATOR.STRIDES.at(-1) !== TEST.SCALES[0])
    throw new InputError(
      `An SSD's last stride is the side of its pictures, ${ANCHOR_GENERATOR.STRIDES.at(-1)}, but TEST.SCALES has ${TEST.SCALES[0]}.`,
    );
  // Here a ratio is width over height. The second anchor of a cell is a larger square.
  const shapes = sizes.map(([least, greatest], level) =>
    ratios[level]
      .map((ratio) => [least * Math.sqrt(ratio), least / Math.sqrt(ratio)])
      .toSpliced(1, 0, [Math.sqrt(least * greatest), Math.sqrt(least * greatest)]),
  );
  const anchors = shapes.map(({ length }) => length);
  const { logits, scores, deltas } = ssdHead(s.at('bbox_head'), maps, {
    classes: classCount(config),
    anchors,
    separable: FPN.CONV === 'SepConv2d',
  });
  const args = {
    ...selection(config),
    strides: ANCHOR_GENERATOR.STRIDES,
    anchors,
    shapes: shapes.flat(2),
    weights: SSD.BBOX_REG_WEIGHTS,
    pre_nms_topk: SSD.PRE_NMS_TOPK,
  };
  return {
    outputs: s.ops('SsdDetections', [scores, deltas, IMAGE_INFO], args, RESULTS),
    training: {
      family: 'ssd',
      ...dataSettingsOf(config),
      logits,
      deltas,
      weights: args.weights,
      anchors: ssdLevels(args),
      matching: overlapsOf(SSD),
      negativesPerPositive: 1 / SSD.POSITIVE_FRACTION - 1,
      boxLoss: boxLossOf(SSD),
    },
  };
};

function roiOptions(config: Config, section: 'FAST_RCNN' | 'MASK_RCNN'): RoiOptions {
  const { POOLER_TYPE, POOLER_RESOLUTION, POOLER_SAMPLING_RATIO, NUM_CONV, CONV_HEAD_DIM, NORM } =
    config[section];
  return {
    pooler: POOLER_TYPE,
    resolution: POOLER_RESOLUTION,
    samplingRatio: POOLER_SAMPLING_RATIO,
    minLevel: config.FAST_RCNN.MIN_LEVEL,
    depth: NUM_CONV,
    channels: CONV_HEAD_DIM,
    norm: NORM,
    classes: classCount(config),
  };
}

/** The place of each stage's head, and its settings. */
function stagesOf(
  s: Scope,
  { MODEL, FAST_RCNN, CASCADE_RCNN }: Config,
): [head: Scope, Pick<Stage, 'weights' | 'matching'>][] {
  if (MODEL.TYPE !== 'cascade_rcnn')
    return [[s.at('bbox_head'), { weights: FAST_RCNN.BBOX_REG_WEIGHTS, matching: overlapsOf(FAST_RCNN) }]];
  const { POSITIVE_OVERLAP, BBOX_REG_WEIGHTS } = CASCADE_RCNN;
  if (!FAST_RCNN.BBOX_REG_CLS_AGNOSTIC)
    throw new InputError('A Cascade R-CNN needs FAST_RCNN.BBOX_REG_CLS_AGNOSTIC: True.');
  if (BBOX_REG_WEIGHTS.length < POSITIVE_OVERLAP.length)
    throw new InputError(
      `CASCADE_RCNN.BBOX_REG_WEIGHTS needs an entry for each of the ${POSITIVE_OVERLAP.length} stages in POSITIVE_OVERLAP.`,
    );
  return POSITIVE_OVERLAP.map((overlap, stage) => [
    s.at('bbox_heads', stage),
    { weights: BBOX_REG_WEIGHTS[stage], matching: { positive: overlap, negative: overlap } },
  ]);
}

function proposals(s: Scope, maps: readonly Feature[], config: Config): string {
  const { NUM_CONV, NMS_THRESH, PRE_NMS_TOPK_TEST, POST_NMS_TOPK_TEST } = config.RPN;
  const layout = anchorLayout(config, maps, 1);
  const { scores, deltas } = rpnHead(s, maps, {
    depth: NUM_CONV,
    anchors: layout.ratios.length * layout.scales.length,
  });
  return s.op('Proposals', [scores, deltas, IMAGE_INFO, s.op('GridSizes', namesOf(maps))], {
    ...layout,
    nms_thresh: NMS_THRESH,
    pre_nms_topk: PRE_NMS_TOPK_TEST,
    post_nms_topk: POST_NMS_TOPK_TEST,
  });
}

const rcnn: Family = (s, maps, config) => {
  const { MODEL, FAST_RCNN, CASCADE_RCNN } = config;
  const levels = FAST_RCNN.MAX_LEVEL - FAST_RCNN.MIN_LEVEL + 1;
  if (levels < 1 || levels > maps.length)
    throw new InputError(
      `FAST_RCNN.MIN_LEVEL to MAX_LEVEL must span from 1 to the neck's ${maps.length} levels, not ${levels}.`,
    );
  const pooled = maps.slice(0, levels);
  const options = {
    ...roiOptions(config, 'FAST_RCNN'),
    linearDepth: FAST_RCNN.NUM_FC,
    linearWidth: FAST_RCNN.FC_HEAD_DIM,
    agnostic: FAST_RCNN.BBOX_REG_CLS_AGNOSTIC,
  };
  const { agnostic, minLevel } = options;
  const each: string[] = [];
  let rois = proposals(s.at('rpn_head'), maps, config);
  const stages = stagesOf(s, config).map(([at, settings], stage, { length }): Stage => {
    const { scores, ...head } = boxHead(at, pooled, rois, options);
    each.push(scores);
    if (stage < length - 1)
      rois = at.op('RefineRois', [rois, head.deltas, IMAGE_INFO], { weights: settings.weights });
    return { ...head, ...settings };
  });
  const { deltas, weights } = stages.at(-1)!;
  const scores = s.op('Eltwise', each, { coef: stages.map(() => 1 / stages.length) });
  const hasMasks = MODEL.TYPE === 'mask_rcnn' || (MODEL.TYPE === 'cascade_rcnn' && CASCADE_RCNN.MASK_ON);
  const results = hasMasks ? [...RESULTS, OUT.maskBoxes] : RESULTS;
  const args = { ...selection(config), weights, agnostic };
  s.ops('RoiDetections', [rois, scores, deltas, IMAGE_INFO], args, results);
  const training: DetectorTraining = {
    family: 'rcnn',
    ...dataSettingsOf(config),
    rpn: rpnTrainingOf(config),
    maps: namesOf(pooled),
    minLevel,
    sampling: samplingOf(FAST_RCNN),
    boxLoss: boxLossOf(FAST_RCNN),
    agnostic,
    stages,
  };
  if (!hasMasks) return { outputs: results, training };
  const head = s.at('mask_head');
  const found = head.op('MaskRois', [OUT.maskBoxes, OUT.images, IMAGE_INFO]);
  const mask = maskHead(head, pooled, found, roiOptions(config, 'MASK_RCNN'));
  head.ops('ClassMasks', [mask.logits, OUT.labels], {}, [OUT.masks]);
  return { outputs: [...RESULTS, OUT.masks, OUT.maskBoxes], training: { ...training, mask } };
};

export const FAMILIES: Record<Config['MODEL']['TYPE'], Family> = {
  retinanet: dense('RETINANET'),
  fcos: dense('FCOS'),
  faster_rcnn: rcnn,
  mask_rcnn: rcnn,
  cascade_rcnn: rcnn,
  ssd,
};
