import { alongAxis } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range, unknownDims } from '../../../graph/shapes/dims.js';
import { choice, dataFormat, dataType, described, float, floats, int, ints, optional } from '../arguments.js';
import { channelAxisOf, channelsFirst, onChannels } from '../channels.js';
import { imageHint } from '../hint.js';
import { lowering, NO_FLOAT16, ONLY_FLOAT32, type Lowerings } from '../lowering.js';
import { fixedAxes } from '../arrays/reshaping.js';
import type { LoweringContext } from '../context.js';

// Operators that rescale data by its own size, by its neighbours', or by values for each channel.

interface LrnOptions {
  size: number;
  alpha: number;
  beta: number;
  bias: number;
}

/** `x / (bias + alpha * mean of x² over a window)^beta`. Zeros beyond the edge count in the mean. */
function divideByWindow(
  g: GraphBuilder,
  x: Value,
  kernel: number[],
  { alpha, beta, bias }: LrnOptions,
): Value {
  const pads = [
    ...kernel.map((size) => Math.floor((size - 1) / 2)),
    ...kernel.map((size) => Math.floor(size / 2)),
  ];
  const mean = g.op('AveragePool', [g.mul(x, x)], { kernel_shape: kernel, pads, count_include_pad: true });
  return g.mul(x, g.pow(g.add(g.mul(mean, alpha), bias), -beta));
}

function lrnAcrossChannels(g: GraphBuilder, op: LoweringContext, x: Value, options: LrnOptions): Value {
  const { size, alpha, beta, bias } = options;
  const onnxruntimeTakesIt = x.dims?.length === 4 && size % 2 === 1 && alpha > 0 && beta > 0;
  if (onnxruntimeTakesIt) return g.op('LRN', [x], { size, alpha, beta, bias });
  const rest = g.reduce('ReduceProd', g.shape(x, 2), undefined, true);
  const columns = g.reshape(x, [op.sizes.of(x, 0), 1, op.sizes.of(x, 1), rest]);
  return g.reshape(divideByWindow(g, columns, [size, 1], options), g.shape(x));
}

/** `x * scale + bias`, both weights spanning `axes`. */
function affine(g: GraphBuilder, op: LoweringContext, x: Value, axes: readonly number[]): Value {
  const dims = op.dims(x);
  const skipped = range(axes[0], dims.length).flatMap((axis) =>
    axes.includes(axis) ? [] : [axis - axes[0]],
  );
  const read = (index: number): Value => {
    const weight = op.weight(
      index,
      axes.map((axis) => dims[axis]),
      x.type,
    );
    return skipped.length > 0 ? g.unsqueeze(weight, skipped) : weight;
  };
  const scaled = g.mul(x, read(1));
  return op.has(2) ? g.add(scaled, read(2)) : scaled;
}

/** `(x - mean) / deviation` along `axis`. A list may be longer than the axis. */
function standardize(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  axis: number,
  mean: readonly number[],
  deviation: readonly number[],
): Value {
  const channels = op.dims(x)[axis];
  const constant = (values: readonly number[]): Value => {
    if (typeof channels === 'number' && values.length < channels) {
      op.fail(`${values.length} means or deviations do not cover axis ${axis} of ${formatDims(x.dims)}`);
    }
    const used = typeof channels === 'number' ? values.slice(0, channels) : values;
    return alongAxis(g, g.vector(used, x.type), axis, op.rank(x));
  };
  const centred = mean.length > 0 ? g.sub(x, constant(mean)) : x;
  return deviation.length > 0 ? g.div(centred, constant(deviation)) : centred;
}

/** SeetaDet fills a batch of bytes with its mean. */
export function paddingFor(means: readonly number[]): number[] {
  return means.map(Math.trunc);
}

/** The operator takes pixels as they are. ImageNet's mean blue is below its mean red, which shows their order. */
function notePixels(op: LoweringContext, means: readonly number[]): void {
  const channels = means.length !== 3 ? undefined : means[0] > means[2] ? 'RGB' : 'BGR';
  const padding = means.length > 0 ? paddingFor(means) : undefined;
  op.around.notes.pictures.push({ input: op.input(0).name, layout: 'NHWC', channels, scale: 1, padding });
}

const lrnArguments = { alpha: float(1e-4), beta: float(0.75), data_format: dataFormat };
const affineOperands = { inputs: [2, 3], weights: [1, 2], keeps: 'shape' } as const;
const NORM_REDUCTIONS = { SUM: 'ReduceSum', MEAN: 'ReduceMean' };
const normMode = choice(['SUM', 'MEAN'], 'SUM');

export const scalingLowerings: Lowerings = {
  L2Norm: lowering({
    args: { axis: int(0), num_axes: int(-1), eps: float(1e-5, 0), mode: normMode },
    viaFloat32: NO_FLOAT16,
    keeps: 'shape',
    lower(g, op, { axis, num_axes, eps, mode }) {
      const x = op.float(0);
      const normalize = (data: Value, axes: number[]): Value =>
        g.div(data, g.sqrt(g.add(g.reduce(NORM_REDUCTIONS[mode], g.mul(data, data), axes, true), eps)));
      if (x.dims || num_axes >= 0) return normalize(x, op.axesFrom(x, axis, num_axes));
      return g.reshape(normalize(g.op('Flatten', [x], { axis }), [1]), g.shape(x));
    },
  }),
  LpNorm: lowering({
    args: {
      p: int(2),
      axis: int(-1),
      end_axis: optional(int()),
      epsilon: float(1e-12, 0),
      reduction: normMode,
    },
    viaFloat32: NO_FLOAT16,
    keeps: 'shape',
    lower(g, op, { p, axis, end_axis = axis, epsilon, reduction }) {
      if (p !== 1 && p !== 2) op.fail(`'p' must be 1 or 2, not ${p}`);
      const x = op.float(0);
      const axes = axis === end_axis ? [op.looseAxis(x, axis)] : op.axesBetween(x, axis, end_axis);
      const total = g.reduce(NORM_REDUCTIONS[reduction], p === 1 ? g.abs(x) : g.mul(x, x), axes, true);
      // The floor goes under the root, whose gradient at zero is not finite.
      const floored = g.max(total, epsilon ** p);
      return g.div(x, p === 1 ? floored : g.sqrt(floored));
    },
  }),
  LRN: {
    2019: lowering({
      args: {
        ...lrnArguments,
        local_size: int(5, 1),
        k: float(2),
        mode: choice(['ACROSS_CHANNELS', 'WITHIN_CHANNEL'], 'ACROSS_CHANNELS'),
      },
      viaFloat32: ONLY_FLOAT32,
      keeps: 'shape',
      expects: ({ mode, data_format }) =>
        mode === 'WITHIN_CHANNEL' || data_format === 'NHWC' ? [imageHint(data_format)] : [],
      lower: (g, op, { local_size: size, alpha, beta, k, mode, data_format }) =>
        channelsFirst(g, op, op.float(0), data_format, (x) =>
          mode === 'ACROSS_CHANNELS'
            ? lrnAcrossChannels(g, op, x, { size, alpha, beta, bias: k })
            : divideByWindow(g, op.withRank(x, 4), [size, size], { size, alpha, beta, bias: 1 }),
        ),
    }),
    2024: lowering({
      args: { ...lrnArguments, size: int(5, 1), bias: float(1) },
      viaFloat32: ONLY_FLOAT32,
      keeps: 'shape',
      lower: (g, op, args) =>
        channelsFirst(g, op, op.float(0), args.data_format, (x) => lrnAcrossChannels(g, op, x, args)),
    }),
  },
  BiasAdd: lowering({
    inputs: [2, 2],
    weights: [1],
    args: { data_format: dataFormat },
    keeps: 'shape',
    lower: (g, op, { data_format }) =>
      onChannels(g, op, op.float(0), channelAxisOf(data_format), (x, axis) =>
        g.add(x, alongAxis(g, op.weight(1, [x.dims![axis]], x.type), axis, op.rank(x))),
      ),
  }),
  Affine: {
    2019: lowering({
      ...affineOperands,
      args: { axis: int(1), num_axes: int(1) },
      lower(g, op, { axis, num_axes }) {
        const data = op.float(0);
        if (num_axes !== 1) return affine(g, op, data, op.axesFrom(data, axis, num_axes));
        return onChannels(g, op, data, axis, (x, channels) => affine(g, op, x, [channels]));
      },
    }),
    2024: lowering({
      ...affineOperands,
      args: { axes: ints() },
      lower(g, op, args) {
        const x = op.float(0);
        const axes = args.axes.map((axis) => op.axis(x, axis));
        if (axes.length === 0 || axes.some((axis, i) => axis <= axes[i - 1]))
          op.fail("'axes' must be a rising list");
        return affine(g, op, x, axes);
      },
    }),
  },
  ChannelNorm: lowering({
    args: {
      axis: int(-1),
      mean: floats(),
      std: floats(),
      dtype: dataType('float32'),
      perm: described(ints([])),
    },
    expects({ perm, axis, mean }) {
      if (!('length' in perm) || perm.length === 0) return [];
      // A list of means may be longer than the axis, but hardly one of three.
      const isColour = perm.join() === '0,3,1,2' && perm.at(axis) === 3 && mean.length === 3;
      return [isColour ? imageHint('NHWC', 3) : { dims: unknownDims(perm.length) }];
    },
    lower(g, op, { axis, mean, std, dtype, perm }) {
      const data = g.cast(op.input(0), dtype === 'float64' ? dtype : 'float32');
      const order = fixedAxes(op, data, 'perm', perm);
      if (order.join() === '0,3,1,2') notePixels(op, mean);
      const x = order.length > 0 ? g.transpose(data, order) : data;
      return g.cast(standardize(g, op, x, op.axis(x, axis), mean, std), dtype);
    },
  }),
  ImageData: lowering({
    args: {
      mean_values: floats([]),
      std_values: floats([]),
      dtype: dataType('float32'),
      data_format: dataFormat,
    },
    expects: ({ mean_values }) => [imageHint('NHWC', mean_values.length || undefined)],
    lower(g, op, { mean_values, std_values, dtype, data_format }) {
      const image = g.cast(op.withRank(op.input(0), 4), 'float32');
      notePixels(op, mean_values);
      const y = g.cast(standardize(g, op, image, 3, mean_values, std_values), dtype);
      return data_format === 'NCHW' ? g.transpose(y, [0, 3, 1, 2]) : y;
    },
  }),
};
