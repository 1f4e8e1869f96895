// A train net and a test net of py-faster-rcnn's kind, with a few weights, and one picture to train on.
import { convert } from '../../../converters/convert.js';
import type { Box, DetectionDataset } from '../../../data/dataset.js';
import { painted } from '../../support/pictures.js';
import { Random } from '../../support/random.js';

const layer = (type: string, bottoms: string, tops: string, rest = '') =>
  `layer { name: "${tops.split(' ')[0]}" type: "${type}" ${rest}
    ${bottoms.replace(/\S+/g, 'bottom: "$&"')} ${tops.replace(/\S+/g, 'top: "$&"')} }`;
const python = (name: string, bottoms: string, tops: string) =>
  layer(
    'Python',
    bottoms,
    tops,
    `python_param { layer: "${name}" param_str: "{'feat_stride': 16, 'scales': [2], 'ratios': [0.5, 1]}" }`,
  );
const conv = (bottom: string, top: string, channels: number, window = 'kernel_size: 1') =>
  layer(
    'Convolution',
    bottom,
    top,
    `convolution_param { num_output: ${channels} ${window} bias_term: false }`,
  );
const linear = (top: string, width: number) =>
  layer('InnerProduct', 'pool', top, `inner_product_param { num_output: ${width} bias_term: false }`);
const reshape = (bottom: string, top: string, channels: number) =>
  layer('Reshape', bottom, top, `reshape_param { shape { dim: [0, ${channels}, -1, 0] } }`);

// The map has a row and a column more than the picture has strides.
const RPN = [
  conv('data', 'map', 3, 'kernel_size: 16 stride: 16 pad: 8'),
  conv('map', 'rpn_score', 4),
  conv('map', 'rpn_deltas', 8),
  reshape('rpn_score', 'pairs', 2),
  layer('Softmax', 'pairs', 'rpn_pairs'),
  reshape('rpn_pairs', 'rpn_prob', 4),
].join('\n');
const HEAD = [
  layer(
    'ROIPooling',
    'map rois',
    'pool',
    'roi_pooling_param { pooled_w: 2 pooled_h: 2 spatial_scale: 0.0625 }',
  ),
  linear('cls_score', 3),
  linear('bbox_pred', 12),
].join('\n');
const IGNORING = 'loss_param { ignore_label: -1 normalize: true }';

export const NETS = {
  train: [
    python('RoIDataLayer', '', 'data im_info gt_boxes'),
    RPN,
    python(
      'AnchorTargetLayer',
      'rpn_score gt_boxes im_info data',
      'rpn_labels rpn_targets rpn_inside rpn_outside',
    ),
    layer('SoftmaxWithLoss', 'pairs rpn_labels', 'rpn_class_loss', IGNORING),
    layer(
      'SmoothL1Loss',
      'rpn_deltas rpn_targets rpn_inside rpn_outside',
      'rpn_box_loss',
      'loss_weight: 1 smooth_l1_loss_param { sigma: 3 }',
    ),
    python('ProposalLayer', 'rpn_prob rpn_deltas im_info', 'rpn_rois'),
    python('ProposalTargetLayer', 'rpn_rois gt_boxes', 'rois labels targets inside outside'),
    HEAD,
    layer('SoftmaxWithLoss', 'cls_score labels', 'class_loss', IGNORING),
    layer('SmoothL1Loss', 'bbox_pred targets inside outside', 'box_loss', 'loss_weight: 1'),
  ].join('\n'),
  test: [
    'input: "data" input_shape { dim: [1, 3, 224, 224] } input: "im_info" input_shape { dim: [1, 3] }',
    RPN,
    python('ProposalLayer', 'rpn_prob rpn_deltas im_info', 'rois'),
    HEAD,
    layer('Softmax', 'cls_score', 'cls_prob'),
  ].join('\n'),
};

const random = new Random(5);
const drawn = (dims: number[], deviation: number) =>
  random.tensor(dims, 'float32', () => random.normal(0, deviation));
export const weights = {
  'map/param:0': drawn([3, 3, 16, 16], 4e-4),
  'rpn_score/param:0': drawn([4, 3, 1, 1], 1),
  'rpn_deltas/param:0': drawn([8, 3, 1, 1], 0.1),
  'cls_score/param:0': drawn([3, 12], 0.3),
  'bbox_pred/param:0': drawn([12, 12], 0.03),
};
// So small that every candidate is sampled.
export const [WIDTH, HEIGHT] = [112, 96];
export const pictures = { resize: HEIGHT };
export const objects = [
  { label: 1, box: [9, 11, 44, 38] as Box },
  { label: 0, box: [51, 45, 98, 70] as Box },
];
export const picture = painted(WIDTH, HEIGHT, objects, random);
export const data: DetectionDataset = {
  kind: 'boxes',
  name: 'one',
  classes: ['a', 'b'],
  samples: [{ picture, objects }],
};
export const [trainNet, testNet] = [NETS.train, NETS.test].map(
  (net) => convert(net, { weights, pictures }).model,
);
