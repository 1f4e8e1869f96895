import {
  alongAxis,
  moveAxis,
  storedBatchNorm,
  trainingBatchNorm,
  type BatchNormParameters,
} from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { described, float, int, ints, optional, text, type Arguments, type Described } from '../arguments.js';
import { onChannels } from '../channels.js';
import {
  lowering,
  NO_FLOAT16,
  NO_FLOAT64,
  ONLY_FLOAT32,
  type Lowering,
  type Lowerings,
} from '../lowering.js';
import type { LoweringContext } from '../context.js';
import type { Size } from '../sizes.js';

/** The number of channels: that of `x`, or else that of the operator's weights. */
function channelCount(op: LoweringContext, x: Value, axis: number): Size {
  const fixed = op.withLeastRank(x, 2).dims![axis];
  if (typeof fixed === 'number') return fixed;
  const stored = op.operator.inputs
    .map((name, i) => (name && i > 0 ? op.peek(i).dims : undefined))
    .find(isStatic);
  return stored ? elementCount(stored) : op.sizes.of(x, axis);
}

/** A per-channel weight, or `neutral` throughout where the operator has none. */
function perChannel(
  g: GraphBuilder,
  op: LoweringContext,
  index: number,
  channels: Size,
  neutral: number,
): Value {
  const dims = [typeof channels === 'number' ? channels : null];
  return op.optionalWeight(index, dims, 'float32') ?? g.filled([channels], neutral);
}

type InputOrder = Record<keyof BatchNormParameters, number>;

export const ORDER_2019: InputOrder = { mean: 1, variance: 2, scale: 3, bias: 4 };
const ORDER_2024: InputOrder = { scale: 1, bias: 2, mean: 3, variance: 4 };

export const batchNormArguments = {
  axis: int(-1),
  momentum: described(float(0.9, 0, 1)),
  use_stats: int(-1),
};

type BatchNormArguments = Arguments<typeof batchNormArguments> & {
  epsilon: number;
  ranks?: readonly number[];
  /** Has the last word on a running statistic, given its old value and its next one. */
  blend?: (old: Value, next: Value) => Value;
};

function fixedMomentum(op: LoweringContext, momentum: number | Described): number {
  const value = op.scalar(momentum, 'float32');
  return typeof value === 'number'
    ? value
    : op.fail("the tensor that supplies 'momentum' must be among the weights");
}

export function batchNorm(
  g: GraphBuilder,
  op: LoweringContext,
  order: InputOrder,
  args: BatchNormArguments,
): Value {
  const { epsilon, use_stats, ranks, blend } = args;
  const usesBatch = use_stats < 0 ? op.training : use_stats === 0;
  if (use_stats === 0) {
    if (!op.training && op.has(order.mean))
      op.around.warn("with 'use_stats' 0 it takes the batch's statistics in the test phase too");
    op.alwaysTrains = true;
  }
  if (!usesBatch && !(op.has(order.mean) && op.has(order.variance)))
    op.fail('it uses running statistics, but has none');
  return onChannels(g, op, op.float(0), args.axis, (x, axis) => {
    const channels = channelCount(op, x, axis);
    const parameters = {
      scale: perChannel(g, op, order.scale, channels, 1),
      bias: perChannel(g, op, order.bias, channels, 0),
      mean: perChannel(g, op, order.mean, channels, 0),
      variance: perChannel(g, op, order.variance, channels, 1),
    };
    if (!usesBatch) return storedBatchNorm(g, x, parameters, { axis, epsilon });
    const options = {
      axis,
      epsilon,
      momentum: fixedMomentum(op, args.momentum),
      synchronize: !!ranks,
      ranks,
    };
    const [y, nextMean, nextVariance] = trainingBatchNorm(g, x, parameters, options);
    op.advance(order.mean, blend?.(parameters.mean, nextMean) ?? nextMean);
    op.advance(order.variance, blend?.(parameters.variance, nextVariance) ?? nextVariance);
    return y;
  });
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

/** Gives each group of channels of the channels-first `x` mean 0 and variance 1. */
function normalizeGroups(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  groups: Size,
  epsilon: number,
): Value {
  const sample = op.dims(x).slice(1);
  // An explicit size, where there is one, also serves an empty batch.
  const size = isStatic(sample) ? op.sizes.div(elementCount(sample), groups) : -1;
  const grouped = g.op('Reshape', [x, g.ints([0, groups, size])]);
  const neutral = [1, 0].map((value) => g.filled([groups], value));
  return g.reshape(g.op('InstanceNormalization', [grouped, ...neutral], { epsilon }), g.shape(x));
}

function groupNorm(
  g: GraphBuilder,
  op: LoweringContext,
  args: { axis: number; group: number; epsilon: number },
): Value {
  const { epsilon } = args;
  return onChannels(g, op, op.float(0), args.axis, (data, axis) => {
    const channels = channelCount(op, data, axis);
    const groups = args.group > 0 ? args.group : channels;
    if (typeof channels === 'number' && channels % Number(groups) !== 0) {
      op.fail(`${channels} channels do not divide into ${groups} groups`);
    }
    const weights = [perChannel(g, op, 1, channels, 1), perChannel(g, op, 2, channels, 0)];
    const x = moveAxis(g, data, axis, 1);
    const rank = op.rank(x);
    if (groups === channels && rank > 2)
      return moveAxis(g, g.op('InstanceNormalization', [x, ...weights], { epsilon }), 1, axis);
    const [scale, bias] = weights.map((weight) => alongAxis(g, weight, 1, rank));
    return moveAxis(g, g.add(g.mul(normalizeGroups(g, op, x, groups, epsilon), scale), bias), 1, axis);
  });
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
