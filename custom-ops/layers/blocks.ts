import type { GraphBuilder, Operand } from '../../graph/builder.js';
import { RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Value } from '../../graph/model.js';
import { range } from '../../graph/shapes/dims.js';
import { dropBlock2d, syncBatchNorm } from '../definitions/index.js';

// Layers that both the converter and the trainer put into graphs.

/** `from` and `to` count from the front. Unless they are equal, the rank of `x` must be known. */
export function moveAxis(g: GraphBuilder, x: Value, from: number, to: number): Value {
  if (from === to) return x;
  return g.transpose(x, range(0, x.dims!.length).toSpliced(from, 1).toSpliced(to, 0, from));
}

/** Makes `values` broadcast against a tensor of rank `rank`, with its first axis on `axis`. */
export function alongAxis(g: GraphBuilder, values: Value, axis: number, rank: number): Value {
  const trailing = range(values.dims!.length, rank - axis);
  return trailing.length > 0 ? g.unsqueeze(values, trailing) : values;
}

/** The same values to the bit: what is added to the frozen copy is zero, and alone carries a gradient. */
export function withScaledGradient(g: GraphBuilder, x: Value, scale: number): Value {
  const frozen = g.stopGradient(x);
  return g.add(frozen, g.mul(g.sub(x, frozen), scale));
}

/** All float32, one value for each channel. */
export interface BatchNormParameters {
  scale: Value;
  bias: Value;
  mean: Value;
  variance: Value;
}

/** Batch norm with its stored statistics, as a node that onnxruntime fuses into a convolution. */
export function storedBatchNorm(
  g: GraphBuilder,
  x: Value,
  { scale, bias, mean, variance }: BatchNormParameters,
  { axis, epsilon }: { axis: number; epsilon: number },
): Value {
  const channels = axis < 0 ? axis + x.dims!.length : axis;
  const data = moveAxis(g, g.cast(x, scale.type), channels, 1);
  const y = g.op('BatchNormalization', [data, scale, bias, mean, variance], { epsilon });
  return g.cast(moveAxis(g, y, 1, channels), x.type);
}

export interface BatchStatisticsOptions {
  axis: number;
  epsilon: number;
  /** The weight of the old running value. */
  momentum: number;
  synchronize?: boolean;
  ranks?: readonly number[];
}

/** Batch norm with the statistics of the batch: the result, and the next running mean and variance. */
export function trainingBatchNorm(
  g: GraphBuilder,
  x: Value,
  { scale, bias, mean, variance }: BatchNormParameters,
  { synchronize = false, ranks = [], ...options }: BatchStatisticsOptions,
): [Value, Value, Value] {
  const inputs = [kernelInput(g, x), scale, bias, mean, variance];
  const [y, nextMean, nextVariance] = syncBatchNorm.call(g, inputs, { ...options, synchronize, ranks });
  return [g.cast(y, x.type), nextMean, nextVariance];
}

/** The input `random_state`, which the graph gains if it lacks it. */
export function randomStateOf(g: GraphBuilder): Value {
  return g.has(RANDOM_STATE) ? g.value(RANDOM_STATE) : g.input(RANDOM_STATE, { type: 'int64', dims: [2] });
}

export interface DropBlockOptions {
  blockSize: number;
  keepProbability: Operand;
  /** Differs between the random nodes of a graph. */
  stream: number;
  alpha?: number;
  decrement?: number;
  channelsLast?: boolean;
  /** Scales by the share that was kept in fact, and not by the expected one. */
  scaleByCount?: boolean;
}

export function dropBlock(g: GraphBuilder, x: Value, options: DropBlockOptions): Value {
  const { keepProbability: keep, stream, alpha = 1, decrement = 0 } = options;

  const inputs = [
    kernelInput(g, x),
    typeof keep === 'number' ? g.scalar(keep) : g.cast(keep, 'float32'),
    randomStateOf(g),
  ];
  const [y] = dropBlock2d.call(g, inputs, {
    block_size: options.blockSize,
    channels_last: options.channelsLast ?? false,
    scale_by_count: options.scaleByCount ?? false,
    alpha,
    decrement,
    stream,
  });
  return g.cast(y, x.type);
}

/** Dropout in training, which is DropBlock with blocks of one element. */
export function dropout(
  g: GraphBuilder,
  x: Value,
  options: Pick<DropBlockOptions, 'keepProbability' | 'stream' | 'decrement'>,
): Value {
  if (x.dims?.length === 4) return dropBlock(g, x, { ...options, blockSize: 1 });
  const row = g.reshape(x, [1, 1, 1, g.size(x)]);
  return g.reshape(dropBlock(g, row, { ...options, blockSize: 1 }), g.shape(x));
}

function kernelInput(g: GraphBuilder, x: Value): Value {
  return x.type === 'float16' ? x : g.cast(x, 'float32');
}
