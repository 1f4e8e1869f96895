import {
  alongAxis,
  moveAxis,
  storedBatchNorm,
  trainingBatchNorm,
  type BatchNormParameters,
} from '../../custom-ops/layers.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Dim, Value } from '../../graph/model.js';
import { formatDims, isStatic } from '../../graph/shapes/dims.js';
import { elementCount } from '../../graph/tensor.js';
import { described, float, int, ints, optional, text, type Arguments, type Described } from './arguments.js';
import { lowering, NO_FLOAT16, NO_FLOAT64, ONLY_FLOAT32, type Lowering, type Lowerings } from './lowering.js';
import type { Site } from './site.js';

/** The channel axis of `x`, and the number of channels, from the weights if `x` leaves it open. */
function channelsOf(op: Site, x: Value, given: number): { axis: number; channels: Dim } {
  if (x.dims && x.dims.length < 2) op.fail(`shape ${formatDims(x.dims)} has no channel axis`);
  const axis = op.axis(x, given);
  const stored = op.operator.inputs
    .flatMap((name, i) => (name && i > 0 ? [op.peek(i).dims] : []))
    .find(isStatic);
  const sizes = [x.dims?.[axis], stored && elementCount(stored)];
  return { axis, channels: sizes.find((size) => typeof size === 'number') ?? null };
}

/** A per-channel weight, or `neutral` throughout where the operator has none. */
function perChannel(
  g: GraphBuilder,
  op: Site,
  index: number,
  x: Value,
  axis: number,
  channels: Dim,
  neutral: number,
): Value {
  return op.optionalWeight(index, [channels], 'float32') ?? g.filled([op.sizes.of(x, axis)], neutral);
}

type InputOrder = Record<keyof BatchNormParameters, number>;

const ORDER_2019: InputOrder = { mean: 1, variance: 2, scale: 3, bias: 4 };
const ORDER_2024: InputOrder = { scale: 1, bias: 2, mean: 3, variance: 4 };

const batchNormArguments = { axis: int(-1), momentum: described(float(0.9, 0, 1)), use_stats: int(-1) };

type BatchNormArguments = Arguments<typeof batchNormArguments> & {
  epsilon: number;
  ranks?: readonly number[];
};

function fixedMomentum(op: Site, momentum: number | Described): number {
  const value = op.scalar(momentum, 'float32');
  return typeof value === 'number'
    ? value
    : op.fail("the tensor that supplies 'momentum' must be among the weights");
}

function batchNorm(g: GraphBuilder, op: Site, order: InputOrder, args: BatchNormArguments): Value {
  const { epsilon, use_stats, ranks } = args;
  const x = op.float(0);
  const usesBatch = use_stats < 0 ? op.training : use_stats === 0;
  // The training kernel takes any axis, so only stored statistics need the rank.
  const { axis, channels } =
    usesBatch && !x.dims ? { axis: args.axis, channels: null } : channelsOf(op, x, args.axis);
  const read = (index: number, neutral: number): Value =>
    perChannel(g, op, index, x, axis, channels, neutral);
  const parameters = {
    scale: read(order.scale, 1),
    bias: read(order.bias, 0),
    mean: read(order.mean, 0),
    variance: read(order.variance, 1),
  };
  if (!usesBatch) {
    if (!op.has(order.mean) || !op.has(order.variance)) op.fail('it uses running statistics, but has none');
    return storedBatchNorm(g, x, parameters, { axis, epsilon });
  }
  if (use_stats === 0) op.alwaysTrains = true;
  const options = { axis, epsilon, momentum: fixedMomentum(op, args.momentum), synchronize: !!ranks, ranks };
  const [y, nextMean, nextVariance] = trainingBatchNorm(g, x, parameters, options);
  op.advance(order.mean, nextMean);
  op.advance(order.variance, nextVariance);
  return y;
}

function batchNormOperands(order: InputOrder): Omit<Lowering, 'lower' | 'args' | 'expects'> {
  return {
    inputs: [5, 5],
    weights: [1, 2, 3, 4],
    statistics: [order.mean, order.variance],
    viaFloat32: NO_FLOAT64,
    keeps: 'shape',
  };
}

/** Normalises the channels-first `x` over each group of its channels, then scales and shifts each channel. */
function normalizeGroups(
  g: GraphBuilder,
  op: Site,
  x: Value,
  groups: number,
  scale: Value,
  bias: Value,
  epsilon: number,
): Value {
  const [batch, ...rest] = op.shape(x);
  const grouped = g.reshape(x, [batch, groups, op.sizes.div(op.sizes.product(rest), groups)]);
  const neutral = [1, 0].map((value) => g.filled([groups], value));
  const normalized = g.reshape(g.op('InstanceNormalization', [grouped, ...neutral], { epsilon }), g.shape(x));
  const rank = op.rank(x);
  return g.add(g.mul(normalized, alongAxis(g, scale, 1, rank)), alongAxis(g, bias, 1, rank));
}

function groupNorm(g: GraphBuilder, op: Site, args: { axis: number; group: number; epsilon: number }): Value {
  const { epsilon } = args;
  const x = op.float(0);
  const { axis, channels } = channelsOf(op, x, args.axis);
  const scale = perChannel(g, op, 1, x, axis, channels, 1);
  const bias = perChannel(g, op, 2, x, axis, channels, 0);
  const count = channels ?? scale.dims![0];
  const groups = args.group > 0 ? args.group : count;
  if (typeof count === 'number' && count % Number(groups) !== 0) {
    op.fail(`${count} channels do not divide into ${groups} groups`);
  }
  const rank = op.rank(x);
  const data = moveAxis(g, x, axis, 1);
  const y =
    groups === count && rank > 2
      ? g.op('InstanceNormalization', [data, scale, bias], { epsilon })
      : normalizeGroups(g, op, data, Number(groups), scale, bias, epsilon);
  return moveAxis(g, y, 1, axis);
}

const groupOperands = { inputs: [1, 3], weights: [1, 2], viaFloat32: ONLY_FLOAT32, keeps: 'shape' } as const;
const groupArguments = { axis: int(-1), group: int(0) };

export const normalizationLowerings: Lowerings = {
  BatchNorm: {
    2019: lowering({
      ...batchNormOperands(ORDER_2019),
      args: { ...batchNormArguments, eps: float(1e-5, 0) },
      lower: (g, op, args) => batchNorm(g, op, ORDER_2019, { ...args, epsilon: args.eps }),
    }),
    2024: lowering({
      ...batchNormOperands(ORDER_2024),
      args: { ...batchNormArguments, epsilon: float(1e-5, 0) },
      lower: (g, op, args) => batchNorm(g, op, ORDER_2024, args),
    }),
  },
  SyncBatchNorm: lowering({
    ...batchNormOperands(ORDER_2024),
    // comm and group are addresses in the process that saved the graph.
    args: {
      ...batchNormArguments,
      epsilon: float(1e-5, 0),
      ranks: ints([], 0),
      backend: text(''),
      comm: optional(float()),
      group: optional(float()),
    },
    lower: (g, op, args) => batchNorm(g, op, ORDER_2024, args),
  }),
  GroupNorm: {
    2019: lowering({
      ...groupOperands,
      args: { ...groupArguments, eps: float(1e-5, 0) },
      lower: (g, op, args) => groupNorm(g, op, { ...args, epsilon: args.eps }),
    }),
    2024: lowering({
      ...groupOperands,
      args: { ...groupArguments, epsilon: float(1e-5, 0) },
      lower: groupNorm,
    }),
  },
  LayerNorm: lowering({
    inputs: [3, 3],
    weights: [1, 2],
    viaFloat32: NO_FLOAT16,
    keeps: 'shape',
    args: { axis: int(-1), epsilon: float(1e-5, 0) },
    lower(g, op, { axis, epsilon }) {
      const x = op.float(0);
      const dims = axis === -1 && !x.dims ? [null] : op.dims(x).slice(op.axis(x, axis));
      const [scale, bias] = [1, 2].map((index) => op.weight(index, dims, x.type));
      return g.op('LayerNormalization', [x, scale, bias], { axis, epsilon });
    },
  }),
};
