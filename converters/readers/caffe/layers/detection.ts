import { pixelAnchors } from '../../../../custom-ops/layers/detection/anchors.js';
import { InputError, printable } from '../../../../graph/errors.js';
import type { CaffeRcnnTraining } from '../../../../graph/metadata/detector-training.js';
import type { Operator } from '../../../network/operator.js';
import type { Layer, NetContext, Translations } from '../layer.js';
import { computedOutside } from './data.js';
import { direct, fields, sides } from './fields.js';

/** py-faster-rcnn's anchors, and its settings for the test phase. */
const FASTER_RCNN = {
  strides: [16],
  ratios: [0.5, 1, 2],
  scales: [8, 16, 32],
  base_size: 16,
  drop_small: true,
};

/** A top that the user describes is fed, and the bottoms are handed over as for any layer that runs outside. */
function isFed({ tops, net }: Layer): boolean {
  return tops.some((top) => net.described.has(top));
}

function noteProposals(layer: Layer, { strides, ratios, scales, base_size }: typeof FASTER_RCNN): void {
  const [scores, deltas, imageInfo] = layer.bottoms;
  layer.net.fasterRcnn = {
    family: 'py-faster-rcnn',
    anchors: pixelAnchors(strides[0], { ratios, scales, base: base_size }),
    rpn: { scores, deltas, imageInfo },
    rois: layer.tops[0],
  };
}

/** What training on boxes needs to know of a Faster R-CNN whose layers have all been read. */
export function fasterRcnnTraining(
  { fasterRcnn }: NetContext,
  operators: readonly Operator[],
): CaffeRcnnTraining | undefined {
  if (!fasterRcnn?.targets) return fasterRcnn;
  const { targets, ...training } = fasterRcnn;
  const [logits, deltas] = [targets.labels, targets.deltas].map(
    (top) => operators.find(({ inputs }) => inputs[1] === top)?.inputs[0],
  );
  return logits && deltas ? { ...training, fed: { logits, deltas } } : undefined;
}

/** Dragon's layer, or the port of py-faster-rcnn's that other forks have under the same name. */
function proposal(layer: Layer): void {
  if (isFed(layer)) return computedOutside(layer);
  for (const top of layer.tops) layer.net.blobs.expose(top);
  const param = layer.param('proposal');
  const [ratios, scales] = [param.floats('ratio'), param.floats('scale')];
  const common = { nms_thresh: param.float('nms_thresh'), min_size: param.int('min_size') };
  if (param.has('stride')) {
    const names = [
      'pre_nms_top_n',
      'post_nms_top_n',
      'min_level',
      'max_level',
      'canonical_scale',
      'canonical_level',
    ];
    const counts = Object.fromEntries(names.map((name) => [name, param.int(name)]));
    return layer.add('Proposal', layer.inputs(3, Infinity), layer.tops, {
      ...common,
      ...counts,
      strides: param.ints('stride'),
      ratios,
      scales,
    });
  }
  const anchors = {
    ...FASTER_RCNN,
    ...(ratios.length > 0 && { ratios }),
    ...(scales.length > 0 && { scales }),
    strides: [param.int('feat_stride') ?? 16],
    base_size: param.int('base_size') ?? 16,
  };
  layer.add('Proposal', layer.inputs(3), layer.tops, {
    ...anchors,
    ...common,
    pre_nms_top_n: param.int('pre_nms_topn'),
    post_nms_top_n: param.int('post_nms_topn'),
  });
  noteProposals(layer, anchors);
}

/** The numbers under `key` in a Python layer's `param_str`, which is YAML. */
function numbersAt(settings: string, key: string): number[] | undefined {
  const [, value] =
    new RegExp(`${key}['"]?\\s*:\\s*(?:!!python/tuple\\s*)?([[(][^\\])]*|[\\d.]+)`).exec(settings) ?? [];
  return value?.match(/[\d.]+/g)?.map(Number);
}

/** In training, more Python follows the proposals, so the whole stage is left to the caller. */
function python(layer: Layer): void {
  const param = layer.param('python');
  const [name, { net, bottoms, tops }] = [param.string('layer'), layer];
  if (name === 'ProposalTargetLayer' && net.fasterRcnn && tops.length === 5)
    Object.assign(net.fasterRcnn, { rois: tops[0], targets: { labels: tops[1], deltas: tops[2] } });
  if (name !== 'ProposalLayer' || bottoms.length !== 3 || tops.length !== 1 || isFed(layer))
    return computedOutside(layer);
  const settings = param.string('param_str') ?? '';
  param.ignore('module');
  const [strides, scales, ratios] = ['feat_stride', 'scales', 'ratios'].map((key) =>
    numbersAt(settings, key),
  );
  const anchors = {
    ...FASTER_RCNN,
    ...(strides && { strides }),
    ...(scales && { scales }),
    ...(ratios && { ratios }),
  };
  noteProposals(layer, anchors);
  if (net.phase === 'train') return computedOutside(layer);
  layer.add('Proposal', bottoms, tops, anchors);
  // The boxes that the second stage predicts are relative to these.
  layer.net.blobs.expose(layer.tops[0]);
  layer.warn(
    "it is taken for py-faster-rcnn's, with that project's test settings: 300 regions of the best 6000, at least 16 pixels wide, " +
      `after NMS at 0.7. To compute them yourself, give --input ${printable(layer.tops[0])}=float32:R,5.`,
  );
}

function regions(type: string): (layer: Layer) => void {
  return (layer) => {
    const param = layer.param('roi_pooling');
    const [pool_h, pool_w] = [param.int('pooled_h'), param.int('pooled_w')];
    if (!pool_h || !pool_w) throw new InputError('it needs pooled_h and pooled_w in roi_pooling_param.');
    layer.emit(type, layer.inputs(2), { pool_h, pool_w, spatial_scale: param.float('spatial_scale') ?? 1 });
  };
}

function priorBox(layer: Layer): void {
  const param = layer.param('prior_box');
  const pair = (field: string, stem: string): number[] => {
    const [both, each] = [param.float(field), sides(param, stem, 'float')];
    return (both ? [both, both] : each).filter((size) => size !== 0);
  };
  const [img_size, step] = [pair('img_size', 'img'), pair('step', 'step')];
  if (img_size.length === 1 || step.length === 1)
    throw new InputError('a height and its width must both be above 0.');
  layer.emit('PriorBox', layer.inputs(2), {
    ...fields(param, { min_size: 'floats', max_size: 'floats', aspect_ratio: 'floats', variance: 'floats' }),
    ...fields(param, { flip: 'bool', clip: 'bool', offset: 'float' }),
    img_size,
    step,
  });
}

/** A fourth bottom, the image, is only drawn on. */
function detectionOutput(layer: Layer): void {
  const param = layer.param('detection_output');
  const nms = param.message('nms_param');
  param.ignore('save_output_param', 'visualize', 'visualize_threshold', 'save_file');
  if ((nms.float('eta') ?? 1) !== 1)
    throw new InputError("adaptive NMS is not supported. Remove 'eta' from nms_param.");
  layer.emit('DetectionOutput', layer.inputs(3, 4).slice(0, 3), {
    ...fields(param, {
      num_classes: 'int',
      background_label_id: 'int',
      keep_top_k: 'int',
      confidence_threshold: 'float',
    }),
    ...fields(param, { share_location: 'bool', variance_encoded_in_target: 'bool', clip: 'bool' }),
    ...fields(nms, { nms_threshold: 'float', top_k: 'int' }),
    code_type: param.choice('code_type', ['', 'CORNER', 'CENTER_SIZE', 'CORNER_SIZE']),
  });
}

export const detectionLayers: Translations = {
  Proposal: proposal,
  Python: python,
  ROIPooling: regions('ROIPool'),
  ROIAlign: regions('ROIAlign'),
  PSROIPooling: direct(
    'PSROIPooling',
    'psroi_pooling',
    { spatial_scale: 'float', output_dim: 'int', group_size: 'int' },
    2,
  ),
  PriorBox: priorBox,
  DetectionOutput: detectionOutput,
};
