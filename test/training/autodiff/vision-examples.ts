import * as ops from '../../../custom-ops/definitions/index.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { Random } from '../../support/random.js';
import { anyAxis, each, indices, node, shape, spaced, times, within, type Examples } from './examples.js';

/** A sliding window, and an image that it fits. */
function window(r: Random, { dilates, pools = false }: { dilates: boolean; pools?: boolean }) {
  const rank = r.pick([1, 2, 2, 2, 3]);
  const kernel = times(rank, () => r.int(1, rank === 3 ? 2 : 4));
  const auto_pad = r.pick([undefined, undefined, undefined, 'VALID', 'SAME_UPPER', 'SAME_LOWER']);
  const dilations = dilates && !auto_pad ? kernel.map(() => r.pick([1, 1, 2])) : undefined;
  // onnxruntime's pooling refuses SAME padding with a stride longer than the kernel.
  const strides = r.pick([undefined, kernel, kernel.map((size) => r.int(1, pools && auto_pad ? size : 3))]);
  const pads = auto_pad ? undefined : [...kernel, ...kernel].map((size) => r.int(0, size - 1));
  const image = kernel.map((size, axis) => (size - 1) * (dilations?.[axis] ?? 1) + r.int(1, 4));
  return { image, kernel, attributes: { kernel_shape: kernel, auto_pad, dilations, strides, pads } };
}

const windows: Examples = {
  Conv(r) {
    const { image, kernel, attributes } = window(r, { dilates: true });
    const [batch, group, inner, outer] = times(4, () => r.int(1, 2));
    const shapes = [
      [batch, group * inner, ...image],
      [group * outer, inner, ...kernel],
      [group * outer],
    ].slice(0, r.int(2, 3));
    const pads = attributes.pads?.map((pad) => r.pick([pad, pad, pad, pad + 1]));
    return node(
      'Conv',
      shapes.map((dims) => r.tensor(dims)),
      { ...attributes, pads, group },
    );
  },
  ConvTranspose(r) {
    const { kernel, attributes } = window(r, { dilates: true });
    const [batch, group, inner, outer] = times(4, () => r.int(1, 2));
    const grid = kernel.map((size) => r.int(size, 4));
    const output_padding = r.pick([undefined, attributes.strides?.map((stride) => r.int(0, stride - 1))]);
    const shapes = [
      [batch, group * inner, ...grid],
      [group * inner, outer, ...kernel],
      [group * outer],
    ].slice(0, r.int(2, 3));
    return node(
      'ConvTranspose',
      shapes.map((dims) => r.tensor(dims)),
      { ...attributes, output_padding, group },
    );
  },
  'ConvTranspose to a given shape'(r) {
    const attributes = {
      kernel_shape: [3, 3],
      strides: [2, 2],
      output_shape: times(2, () => r.int(4, 8)),
      auto_pad: r.pick([undefined, 'SAME_UPPER']),
    };
    return node('ConvTranspose', [r.tensor([1, 2, 3, 3]), r.tensor([2, 1, 3, 3])], attributes);
  },
  MaxPool(r) {
    const { image, attributes } = window(r, { dilates: true, pools: true });
    const pads = attributes.dilations?.includes(2)
      ? attributes.pads?.map((pad) => Math.min(pad, 1))
      : attributes.pads;
    return node('MaxPool', [spaced(r, [r.int(1, 2), 2, ...image])], {
      ...attributes,
      pads,
      ceil_mode: r.int(0, 1),
    });
  },
  AveragePool(r) {
    const { image, attributes } = window(r, { dilates: false, pools: true });
    return node('AveragePool', [r.tensor([r.int(1, 2), 2, ...image])], {
      ...attributes,
      ceil_mode: r.int(0, 1),
      count_include_pad: r.int(0, 1),
    });
  },
  ...each('GlobalAveragePool GlobalMaxPool', (r, op) => node(op, [spaced(r, shape(r, r.int(3, 4)))])),
};

const COORDINATES = ['asymmetric', 'half_pixel', 'pytorch_half_pixel', 'align_corners', 'tf_crop_and_resize'];
const floats = (values: number[]) => tensorOf('float32', [values.length], values);

/** `[count, 4]`. Some boxes stick out of the map, and some have no area. */
function boxes(r: Random, count: number): number[][] {
  return times(count, () => {
    const corner = times(2, () => r.uniform(-3, 9));
    return [...corner, ...corner.map((start) => start + r.pick([0, r.uniform(1, 12), r.uniform(1, 12)]))];
  });
}

const resampling: Examples = {
  Resize(r) {
    const mode = r.pick(['nearest', 'linear', 'cubic']);
    const attributes = {
      mode,
      coordinate_transformation_mode: r.pick(COORDINATES),
      nearest_mode: r.pick(['floor', 'ceil', 'round_prefer_floor', 'round_prefer_ceil']),
      antialias: mode === 'nearest' ? 0 : r.pick([0, 0, 1]),
      extrapolation_value: 3,
    };
    const x = r.tensor([2, 1, r.int(3, 5), r.int(3, 5)]);
    const roi = floats([0, 0, 0.2, -0.1, 1, 1, 0.9, 0.7]);
    if (r.int(0, 1)) return node('Resize', [x], attributes, roi, undefined, [2, 1, r.int(2, 9), r.int(2, 9)]);
    return node(
      'Resize',
      [x],
      attributes,
      roi,
      floats([1, 1, ...times(2, () => r.pick([0.7, 1, 1.1, 1.5, 2]))]),
    );
  },
  'Resize by repeating pixels'(r) {
    const attributes = r.pick([{}, { coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' }]);
    return node('Resize', [r.tensor(shape(r, 4))], attributes, undefined, floats([1, 1, ...shape(r, 2)]));
  },
  'Resize of chosen axes'(r) {
    const [dims, axes] = r.pick([
      [
        [2, 3, 4, 2],
        [1, 2],
      ],
      [[2, 1, 4], [2]],
      [
        [1, 2, 2, 3, 2],
        [2, 3, 4],
      ],
    ]);
    return node(
      'Resize',
      [r.tensor(dims)],
      { mode: r.pick(['nearest', 'linear']), axes },
      undefined,
      undefined,
      axes.map(() => r.int(1, 6)),
    );
  },
  'Resize of a long signal'(r) {
    const mode = r.pick(['nearest', 'linear']);
    return node(
      'Resize',
      [r.tensor([1, 1, 260])],
      { mode },
      undefined,
      floats([1, 1, r.pick([0.3, 1.7, 3])]),
    );
  },
  GridSample(r) {
    const align_corners = r.int(0, 1);
    const attributes = {
      align_corners,
      mode: r.pick(['bilinear', 'nearest', 'bicubic']),
      padding_mode: r.pick(['zeros', 'border', 'reflection']),
    };
    // A quarter of a pixel from every kink, and well beyond each side.
    const coordinate = (size: number) => {
      const at = r.int(-4, size + 2) + r.pick([0.25, 0.75]);
      return align_corners ? (2 * at) / (size - 1) - 1 : (2 * at + 1) / size - 1;
    };
    const grid = tensorOf('float32', [2, 2, 3, 2], times(12, () => [coordinate(4), coordinate(3)]).flat());
    return node('GridSample', [r.tensor([2, 2, 3, 4]), grid], attributes);
  },
  'RoiAlign over several tiles'(r) {
    const corners = times(3, () => [
      r.uniform(-2, 14),
      r.uniform(0, 14),
      r.uniform(15, 35),
      r.uniform(15, 18),
    ]);
    const attributes = { output_height: 2, output_width: 3, sampling_ratio: r.int(0, 2) };
    return node(
      'RoiAlign',
      [r.tensor([2, 1, 17, 33])],
      attributes,
      tensorOf('float32', [3, 4], corners.flat()),
      indices(r, [3], 0, 1),
    );
  },
  RoiAlign(r) {
    const attributes = {
      output_height: r.int(1, 3),
      output_width: r.int(1, 3),
      sampling_ratio: r.int(0, 2),
      spatial_scale: r.pick([0.25, 0.5, 1]),
      coordinate_transformation_mode: r.pick(['half_pixel', 'output_half_pixel']),
    };
    return node(
      'RoiAlign',
      [r.tensor([2, 2, 4, 5])],
      attributes,
      tensorOf('float32', [4, 4], boxes(r, 4).flat()),
      indices(r, [4], 0, 1),
    );
  },
  MaxRoiPool(r) {
    const rois = tensorOf(
      'float32',
      [4, 5],
      boxes(r, 4).flatMap((box) => [r.int(0, 1), ...box]),
    );
    return node(
      'MaxRoiPool',
      [spaced(r, [2, 2, 4, 5])],
      { pooled_shape: shape(r, 2), spatial_scale: 0.5 },
      rois,
    );
  },
};

const pooling: Examples = {
  'MaxPool with a long window': (r) =>
    node('MaxPool', [spaced(r, [2, 2, 3, 20])], {
      kernel_shape: [2, r.int(14, 18)],
      strides: [1, r.int(1, 3)],
      pads: [0, r.int(0, 2), 1, 0],
    }),
  LpPool: (r) =>
    node('LpPool', [spaced(r, [2, 2, 4, 5])], {
      p: r.int(1, 3),
      kernel_shape: [2, r.int(2, 3)],
      strides: shape(r, 2),
      dilations: [r.int(1, 2), 1],
      pads: times(4, () => r.int(0, 1)),
    }),
  GlobalLpPool: (r) => node('GlobalLpPool', [spaced(r, shape(r, 4))], { p: r.int(1, 3) }),
  MaxUnpool: (r) => ({
    inputs: { x: spaced(r, [2, 2, 4, 4]) },
    build(g, { x }) {
      const window = { kernel_shape: [2, 2], strides: [2, 2] };
      return g.op('MaxUnpool', g.ops('MaxPool', [x], window, { outputs: 2 }), window);
    },
  }),
  Col2Im(r) {
    const [image, block, strides, dilations] = [[5, 6], shape(r, 2), shape(r, 2), [r.int(1, 2), 1]];
    const pads = times(4, () => r.int(0, 1));
    const [rows, columns] = image.map((size, i) =>
      Math.floor((size + pads[i] + pads[i + 2] - dilations[i] * (block[i] - 1) - 1) / strides[i] + 1),
    );
    return node(
      'Col2Im',
      [r.tensor([2, 2 * block[0] * block[1], rows * columns])],
      { strides, dilations, pads },
      image,
      block,
    );
  },
};

const normalization: Examples = {
  MeanVarianceNormalization: (r) =>
    node('MeanVarianceNormalization', [spaced(r, [2, 2, 2, 3])], { axes: r.pick([undefined, [2, 3]]) }),
  ...each('LogSoftmax Softmax', (r, op) => node(op, [r.tensor(shape(r, 3, 2))], { axis: r.int(-3, 2) })),
  LpNormalization: (r) =>
    node('LpNormalization', [spaced(r, shape(r, 3, 2))], { axis: r.int(-3, 2), p: r.int(1, 2) }),
  LRN: (r) =>
    node('LRN', [r.tensor([2, 4, ...shape(r, 2)])], {
      size: r.pick([1, 3, 5]),
      alpha: 0.7,
      beta: 0.6,
      bias: 2,
    }),
  InstanceNormalization: (r) =>
    node(
      'InstanceNormalization',
      [spaced(r, [2, 2, 4, ...shape(r, r.int(0, 1))]), r.tensor([2]), r.tensor([2])],
      { epsilon: 0.1 },
    ),
  LayerNormalization(r) {
    const dims = [...shape(r, r.int(1, 2)), 4];
    const axis = anyAxis(r, dims);
    return node(
      'LayerNormalization',
      [spaced(r, dims), ...times(r.int(1, 2), () => r.tensor(dims.slice(axis)))],
      { axis },
    );
  },
  BatchNormalization(r) {
    const [training_mode, running] = [r.int(0, 1), times(2, () => within(r, [3], 0.5, 2))];
    return {
      inputs: { x: spaced(r, [4, 3, ...shape(r, r.int(0, 2))]), scale: r.tensor([3]), bias: r.tensor([3]) },
      build(g, { x, scale, bias }) {
        const inputs = [x, scale, bias, ...running.map((tensor) => g.constant(tensor))];
        return g.ops('BatchNormalization', inputs, { training_mode }, { outputs: training_mode ? 3 : 1 })[0];
      },
    };
  },
  [ops.syncBatchNorm.key](r) {
    const given = { axis: r.pick([1, -1]), epsilon: 1e-3, momentum: 0.9, synchronize: 0, ranks: [] };
    return {
      inputs: { x: spaced(r, [3, 2, r.int(1, 3), 2]), scale: r.tensor([2]), bias: r.tensor([2]) },
      build: (g, { x, scale, bias }) =>
        ops.syncBatchNorm.call(g, [x, scale, bias, g.vector([0, 0]), g.vector([1, 1])], given)[0],
    };
  },
  [ops.dropBlock2d.key](r) {
    const state = [r.int(0, 999), r.int(0, 9)];
    const given = {
      block_size: 2,
      alpha: 1,
      decrement: 0,
      channels_last: r.int(0, 1),
      scale_by_count: r.int(0, 1),
      stream: 3,
    };
    return {
      inputs: { x: r.tensor([1, 4, 4, 4]) },
      build: (g, { x }) => ops.dropBlock2d.call(g, [x, g.scalar(0.6), g.ints(state)], given)[0],
    };
  },
};

export const visionExamples: Examples = { ...windows, ...pooling, ...resampling, ...normalization };
