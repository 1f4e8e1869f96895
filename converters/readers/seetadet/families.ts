// Each family of detectors: its heads, and the steps from their predictions to the final detections.
import { InputError } from '../../../graph/errors.js';
import { DETECTION_OUTPUTS as OUT, IMAGE_INFO } from '../../../graph/metadata/detections.js';
import type { Config } from './config.js';
import { rpnHead, ssdHead, towerHead } from './parts/dense-heads.js';
import { namesOf } from './parts/layers.js';
import { boxHead, maskHead, type RoiOptions } from './parts/roi-heads.js';
import type { Feature, Scope } from './parts/scope.js';

/** Gives the names of the model's outputs. */
type Family = (s: Scope, maps: readonly Feature[], config: Config) => string[];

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
    return s.ops(
      'DenseDetections',
      [scores, deltas, IMAGE_INFO, s.op('GridSizes', namesOf(maps))],
      args,
      RESULTS,
    );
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
  const { scores, deltas } = ssdHead(s.at('bbox_head'), maps, {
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
  return s.ops('SsdDetections', [scores, deltas, IMAGE_INFO], args, RESULTS);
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

/** The place of each stage's head, and what its deltas are divided by. */
function stagesOf(s: Scope, { MODEL, FAST_RCNN, CASCADE_RCNN }: Config): [head: Scope, weights: number[]][] {
  if (MODEL.TYPE !== 'cascade_rcnn') return [[s.at('bbox_head'), FAST_RCNN.BBOX_REG_WEIGHTS]];
  const { POSITIVE_OVERLAP, BBOX_REG_WEIGHTS } = CASCADE_RCNN;
  if (!FAST_RCNN.BBOX_REG_CLS_AGNOSTIC)
    throw new InputError('A Cascade R-CNN needs FAST_RCNN.BBOX_REG_CLS_AGNOSTIC: True.');
  if (BBOX_REG_WEIGHTS.length < POSITIVE_OVERLAP.length)
    throw new InputError(
      `CASCADE_RCNN.BBOX_REG_WEIGHTS needs an entry for each of the ${POSITIVE_OVERLAP.length} stages in POSITIVE_OVERLAP.`,
    );
  return POSITIVE_OVERLAP.map((_, stage) => [s.at('bbox_heads', stage), BBOX_REG_WEIGHTS[stage]]);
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
  const stages = stagesOf(s, config);
  let rois = proposals(s.at('rpn_head'), maps, config);
  const predictions = stages.map(([head, weights], stage) => {
    const { scores, deltas } = boxHead(head, pooled, rois, options);
    if (stage < stages.length - 1) rois = head.op('RefineRois', [rois, deltas, IMAGE_INFO], { weights });
    return { scores, deltas, weights };
  });
  const { deltas, weights } = predictions.at(-1)!;
  const scores = s.op(
    'Eltwise',
    predictions.map((stage) => stage.scores),
    { coef: stages.map(() => 1 / stages.length) },
  );
  const hasMasks = MODEL.TYPE === 'mask_rcnn' || (MODEL.TYPE === 'cascade_rcnn' && CASCADE_RCNN.MASK_ON);
  const results = hasMasks ? [...RESULTS, OUT.maskBoxes] : RESULTS;
  s.ops('RoiDetections', [rois, scores, deltas, IMAGE_INFO], { ...selection(config), weights }, results);
  if (!hasMasks) return results;
  const head = s.at('mask_head');
  const found = head.op('MaskRois', [OUT.maskBoxes, OUT.images, IMAGE_INFO]);
  const logits = maskHead(head, pooled, found, roiOptions(config, 'MASK_RCNN'));
  return [...RESULTS, ...head.ops('ClassMasks', [logits, OUT.labels], {}, [OUT.masks]), OUT.maskBoxes];
};

export const FAMILIES: Record<Config['MODEL']['TYPE'], Family> = {
  retinanet: dense('RETINANET'),
  fcos: dense('FCOS'),
  faster_rcnn: rcnn,
  mask_rcnn: rcnn,
  cascade_rcnn: rcnn,
  ssd,
};
