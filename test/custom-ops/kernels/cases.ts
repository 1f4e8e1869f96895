// Seeded nodes for every op. The listed shapes reach each path of the kernels; random ones follow.
import type { CustomOp } from '../../../custom-ops/definitions/custom-op.js';
import * as ops from '../../../custom-ops/definitions/index.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { elementCount, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { Random } from '../../support/random.js';

export interface KernelCase {
  op: CustomOp;
  inputs: Record<string, TensorData>;
  attributes: Record<string, number | number[]>;
}

export interface Family {
  name: string;
  /** Each is dims and the channel axis. */
  shapes: [number[], number][];
  /** The op, then its gradient op. `turn` steps through the types and reductions. */
  make(random: Random, dims: number[], axis: number, turn: number): [KernelCase, KernelCase];
}

const LABEL_TYPES: DataType[] = ['int64', 'float32', 'int32'];

function lossPair(
  random: Random,
  [forward, gradient],
  inputs,
  attributes,
  termDims,
): [KernelCase, KernelCase] {
  const dy = random.tensor(attributes.reduction === ops.Reduction.none ? termDims : [], 'float32', () =>
    random.uniform(50, 100),
  );
  return [
    { op: forward, inputs, attributes },
    { op: gradient, inputs: { dy, ...inputs }, attributes },
  ];
}

function logits(random: Random, dims: number[]) {
  const spread = random.pick([1, 3, 40]);
  return random.tensor(dims, 'float32', () => random.normal(0, spread));
}

function labels(random: Random, dims: number[], turn: number, draw: () => number) {
  const type = LABEL_TYPES[turn % 3];
  const withFraction = (label: number) => label + (label < 0 ? -0.5 : 0.5);
  return random.tensor(dims, type, type === 'float32' ? () => withFraction(draw()) : draw);
}

function randomShapes(seed: number, count: number): Family['shapes'] {
  const random = new Random(seed);
  return Array.from({ length: count }, () => {
    const rank = random.int(1, 4);
    return [
      Array.from({ length: rank }, () => random.int(1, rank > 2 ? 9 : 70)),
      random.int(-rank, rank - 1),
    ];
  });
}

// prettier-ignore
const CHANNEL_SHAPES: Family['shapes'] = [
  [[0, 3, 5], 1], [[2, 3, 0], 1], [[0, 4], -1], [[1], 0], [[37, 1], 1],
  [[2, 5, 16], 1], [[3, 4, 33], 1], [[2, 3, 9001], 1], [[700, 7, 5], 1], [[40, 9, 130], 1],
  [[1500, 21], 1], [[2, 9, 9, 80], -1], [[150, 601], 1], [[2, 1100, 19], 1],
];

export const smoothL1: Family = {
  name: 'SmoothL1Loss',
  shapes: [[[], 0], ...CHANNEL_SHAPES.slice(0, 9), ...randomShapes(1, 8)],
  make(random, dims, _axis, turn) {
    const x = random.tensor(dims);
    const weights = () => random.tensor(random.pick([dims, dims, [], [1]]));
    // Some differences are exactly 0, where the gradient of |d| is 0.
    const target = tensorOf(
      'float32',
      [x.data.length],
      [...x.data].map((v) => random.pick([v, random.normal(), 0])),
    );
    const inputs = { x, target, inside: weights(), outside: weights() };
    const attributes = { beta: [1, 0, 1 / 9][turn % 3], reduction: turn % 4 };
    return lossPair(random, [ops.smoothL1Loss, ops.smoothL1LossGrad], inputs, attributes, dims);
  },
};

export const sigmoidFocal: Family = {
  name: 'SigmoidFocalLoss',
  shapes: [...CHANNEL_SHAPES, ...randomShapes(2, 16)],
  make(random, dims, axis, turn) {
    const channels = dims.at(axis);
    const attributes = {
      axis,
      alpha: random.uniform(0.1, 0.9),
      gamma: [2, 0, 1.5, 0.25][turn % 4],
      start_index: random.int(0, 3),
      background_label: random.pick([0, 1, -2, channels + 7]),
      ignore_negative: random.int(0, 1),
      reduction: turn % 5,
    };
    const last = channels + Math.max(attributes.start_index - 1, 0);
    const special = [-1, last, attributes.background_label, attributes.ignore_negative ? -5 : -1];
    const draw = () => (random.int(0, 2) ? random.int(0, last) : random.pick(special));
    const inputs = { x: logits(random, dims), labels: labels(random, dims.toSpliced(axis, 1), turn, draw) };
    return lossPair(random, [ops.sigmoidFocalLoss, ops.sigmoidFocalLossGrad], inputs, attributes, dims);
  },
};

export const softmaxFocal: Family = {
  name: 'SoftmaxFocalLoss',
  shapes: [...CHANNEL_SHAPES, ...randomShapes(3, 16)],
  make(random, dims, axis, turn) {
    const ignored = random.pick([[], [255], [-1, 1]]);
    const attributes = {
      axis,
      alpha: random.uniform(0.1, 0.9),
      gamma: [2, 0, 1, 0.5][turn % 4],
      neg_id: random.int(-2, 1),
      ignore_labels: ignored,
      reduction: turn % 5,
    };
    const draw = () =>
      ignored.length > 0 && !random.int(0, 4) ? random.pick(ignored) : random.int(0, dims.at(axis) - 1);
    const positions = dims.toSpliced(axis, 1);
    const inputs = { x: logits(random, dims), labels: labels(random, [elementCount(positions)], turn, draw) };
    return lossPair(random, [ops.softmaxFocalLoss, ops.softmaxFocalLossGrad], inputs, attributes, positions);
  },
};

export const ctc: Family = {
  name: 'CTCLoss',
  // prettier-ignore
  shapes: [
    [5, 0, 4], [0, 2, 4], [1, 1, 2], [2, 6, 3], [9, 3, 2], [12, 4, 17], [30, 5, 6], [41, 2, 37], [25, 3, 16],
    [600, 2, 29], [300, 3, 5],
  ].map((dims) => [dims, 2]),
  make(random, dims, _axis, turn) {
    const [steps, batch, classes] = dims;
    const attributes = {
      blank_first: random.int(0, 1),
      padding_mask: random.pick([-1, 99]),
      from_logits: turn % 2,
    };
    const longest = Math.ceil(steps / 3) + 1;
    const rows = Array.from({ length: batch }, () => {
      const row = Array.from({ length: longest }, () => random.int(0, classes - 2) + attributes.blank_first);
      return random.int(0, 2) ? row.with(random.int(0, longest - 1), attributes.padding_mask) : row;
    });
    const probabilities = () =>
      random.tensor(dims, 'float32', () => (random.int(0, 30) ? random.uniform() : 0));
    const inputs = {
      x: attributes.from_logits ? logits(random, dims) : probabilities(),
      labels: tensorOf(LABEL_TYPES[turn % 3], [batch, longest], rows.flat()),
    };
    return lossPair(random, [ops.ctcLoss, ops.ctcLossGrad], inputs, attributes, []);
  },
};

export const dropBlock: Family = {
  name: 'DropBlock2d',
  // The second number is the block size. Even turns have the channels first.
  // prettier-ignore
  shapes: [
    [[0, 2, 4, 4], 3], [[2, 4, 4, 0], 2], [[1, 1, 1, 40001], 1], [[3, 7, 5, 6], 1], [[2, 3, 5, 5], 5],
    [[2, 6, 6, 3], 6], [[5, 70, 9, 11], 3], [[40, 9, 11, 7], 4], [[1, 2, 190, 201], 7], [[2, 30, 31, 50], 5],
    [[2, 9, 70, 75], 67], [[2, 70, 99, 1], 1], [[3, 5, 2, 17], 2], [[1, 33, 3, 16], 2], [[3, 5, 7, 9], 1],
    [[3, 8, 7, 131], 3],
  ],
  make(random, dims, block_size, turn) {
    const attributes = {
      block_size,
      alpha: random.pick([1, 0.25, 1.5]),
      decrement: random.pick([0, 0, 0.013]),
      channels_last: turn % 2,
      scale_by_count: random.int(0, 1),
      stream: random.int(0, 1000),
    };
    const inputs = {
      x: random.tensor(dims, turn % 3 === 1 ? 'float16' : 'float32', () => random.uniform(1, 2)),
      keep_prob: tensorOf('float32', [], [random.uniform(0.4, 0.9)]),
      random_state: tensorOf(
        'int64',
        [2],
        [random.int(-(2 ** 20), 2 ** 20) * 1234567891, random.int(10, 60)],
      ),
    };
    return [
      { op: ops.dropBlock2d, inputs, attributes },
      { op: ops.dropBlock2dGrad, inputs, attributes },
    ];
  },
};

export const batchNorm: Family = {
  name: 'SyncBatchNorm',
  shapes: [...CHANNEL_SHAPES, [[0, 9, 40], 1], [[3, 0, 40], 1], [[2, 8, 4100], 1], ...randomShapes(4, 12)],
  make(random, dims, axis, turn) {
    const type = turn % 3 === 2 ? 'float16' : 'float32';
    const channels = dims.at(axis);
    const vector = () => random.tensor([channels]);
    const rows = [() => random.normal(3), () => random.normal(0, 1e-7), () => random.uniform(0.3, 1)];
    const columns = (draw) => Array.from({ length: channels }, draw);
    const statistics = [...rows, () => elementCount(dims.toSpliced(axis, 1))].flatMap(columns) as number[];
    const [x, scale] = [random.tensor(dims, type, () => random.normal(3, 2)), vector()];
    const group = { axis, synchronize: turn % 2, ranks: [] };
    return [
      {
        op: ops.syncBatchNorm,
        inputs: { x, scale, bias: vector(), running_mean: vector(), running_var: vector() },
        attributes: { ...group, epsilon: 1e-3, momentum: random.uniform() },
      },
      {
        op: ops.syncBatchNormGrad,
        inputs: {
          dy: random.tensor(dims, type),
          x,
          scale,
          statistics: tensorOf('float32', [4, channels], statistics),
        },
        attributes: group,
      },
    ];
  },
};

export const roiPool: Family = {
  name: 'RoiPool',
  // The second number counts the boxes. In float32, seven sevenths of 57 or 114 are more than the whole.
  // prettier-ignore
  shapes: [
    [[2, 3, 9, 11], 20], [[1, 2, 120, 60], 150], [[3, 1, 1, 1], 9], [[2, 5, 30, 17], 1], [[1, 70, 14, 13], 33],
    [[2, 3, 4, 4], 0],
  ],
  make(random, dims, count, turn) {
    const [batch, channels, height, width] = dims;
    const attributes = { pooled_shape: turn % 2 ? [7, 7] : [3, 2], spatial_scale: [0.5, 1, 0.3][turn % 3] };
    // Some boxes are inside out or past the edges, and some corners lie halfway between two pixels.
    const side = (size: number) => {
      const start = random.int(-6, 2 * size) / 2;
      return [start, start + random.pick([random.uniform(-2, size), 56, 113])].map(
        (end) => end / attributes.spatial_scale,
      );
    };
    const rows = Array.from({ length: count }, () => {
      const [[x1, x2], [y1, y2]] = [side(width), side(height)];
      return [random.int(0, batch - 1), x1, y1, x2, y2];
    });
    const withTies = () => (turn % 2 ? random.normal() : random.int(-2, 1));
    const inputs = {
      x: random.tensor(dims, 'float32', withTies),
      rois: tensorOf('float32', [count, 5], rows.flat()),
    };
    const dy = random.tensor([count, channels, ...attributes.pooled_shape]);
    return [
      { op: ops.roiPool, inputs, attributes },
      { op: ops.roiPoolGrad, inputs: { dy, ...inputs }, attributes },
    ];
  },
};

export const FAMILIES = [smoothL1, sigmoidFocal, softmaxFocal, ctc, dropBlock, batchNorm, roiPool];
