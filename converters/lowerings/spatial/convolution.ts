import { moveAxis } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Dim, TensorType, Value } from '../../../graph/model.js';
import { range, sameDims } from '../../../graph/shapes/dims.js';
import { int, ints, type Arguments } from '../arguments.js';
import { channelsFirst } from '../channels.js';
import { imageHint, type Hint } from '../hint.js';
import { lowering, NO_FLOAT64, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';
import { areFixed } from '../sizes.js';
import {
  autoPadOf,
  checkWindowFits,
  paddingOf,
  padSpace,
  readWindow,
  windowArguments,
  WINDOWS_2019,
  WINDOWS_2024,
  type Window,
  type WindowStyle,
} from './window.js';

export const convolutionArguments = {
  ...windowArguments,
  dilations: ints([1], 1),
  group: int(1, 1),
  num_output: int(0, 0),
  out_channels: int(0, 0),
};

type ConvolutionArguments = Arguments<typeof convolutionArguments>;
export function perGroup(op: LoweringContext, channels: Dim | undefined, group: number): Dim {
  if (typeof channels !== 'number' || channels === 0) return null;
  if (channels % group !== 0) op.fail(`${channels} channels do not divide into ${group} groups`);
  return channels / group;
}

/** The filter as ONNX wants it: `[first, second, ...kernel]`. */
export function readFilter(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  dims: readonly Dim[],
  format: string,
): Value {
  if (format === 'NCHW') return op.weight(1, dims, x.type);
  const [first, second, ...kernel] = dims;
  const lastAxis = dims.length - 1;
  // The 2024 release gives a channels-last filter the channels-first shape, but not that order in memory.
  const stored = op.peek(1).dims;
  const mislabelled = op.operator.type.endsWith('2d') ? false : sameDims(stored?.slice(2), kernel);
  if (!mislabelled) return moveAxis(g, op.weight(1, [first, ...kernel, second], x.type), lastAxis, 1);
  const filter = op.weight(1, dims, x.type);
  const [outer, inner, ...space] = op.shape(filter);
  return moveAxis(g, g.reshape(filter, [outer, ...space, inner]), lastAxis, 1);
}

function convolve(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  window: Window,
  args: ConvolutionArguments,
): Value {
  const { kernel, strides, dilations } = window;
  const outputs = args.num_output || args.out_channels || null;
  const filter = readFilter(
    g,
    op,
    x,
    [outputs, perGroup(op, x.dims![1], args.group), ...kernel],
    args.data_format,
  );
  perGroup(op, filter.dims![0], args.group);
  const bias = op.optionalWeight(2, [filter.dims![0]], x.type);
  const attributes = { kernel_shape: kernel, strides, dilations, group: args.group };
  const padding = paddingOf(op, x, window);
  const pads = [...padding.before, ...padding.after];
  if (areFixed(pads))
    return checkWindowFits(op, x, g.op('Conv', [x, filter, bias], { ...attributes, pads }), window);
  const auto_pad = autoPadOf(window);
  return g.op('Conv', [auto_pad ? x : padSpace(g, x, padding), filter, bias], { ...attributes, auto_pad });
}

export function inputHint(
  args: ConvolutionArguments,
  style: WindowStyle,
  filter?: TensorType,
  channels?: Dim,
): Hint[] {
  const known = typeof channels === 'number' && channels > 0 ? channels : undefined;
  return [
    { ...imageHint(args.data_format, known, style.spatialRank(args.kernel_shape)), type: filter?.type },
  ];
}

/** The input channels of a filter, counted so that its layout does not matter. */
function filterChannels(args: ConvolutionArguments, style: WindowStyle, filter?: TensorType): Dim {
  const rank = style.spatialRank(args.kernel_shape);
  if (filter?.dims?.length !== rank + 2) return null;
  const taps = range(0, rank).reduce(
    (count, axis) => count * (args.kernel_shape[axis] ?? args.kernel_shape[0]),
    1,
  );
  const channels = filter.dims.slice(1).reduce((count: number, size) => count * Number(size), 1) / taps;
  return Number.isInteger(channels) ? channels * args.group : null;
}

export const operands = { inputs: [2, 3], weights: [1, 2], viaFloat32: NO_FLOAT64 } as const;

export function slide(
  g: GraphBuilder,
  op: LoweringContext,
  args: ConvolutionArguments,
  style: WindowStyle,
  build: (x: Value, window: Window) => Value,
): Value {
  const window = readWindow(op, args, style);
  const x = op.withRank(op.float(0), window.kernel.length + 2);
  return channelsFirst(g, op, x, args.data_format, (image) => build(image, window));
}

export function convolution(style: WindowStyle): Lowering {
  return lowering({
    ...operands,
    args: convolutionArguments,
    expects: (args, stored) => inputHint(args, style, stored(1), filterChannels(args, style, stored(1))),
    lower: (g, op, args) => slide(g, op, args, style, (x, window) => convolve(g, op, x, window, args)),
  });
}

function depthwise(style: WindowStyle): Lowering {
  return lowering({
    ...operands,
    args: { ...convolutionArguments, kernel_shape: ints([3], 1) },
    expects: (args, stored) => inputHint(args, style, stored(1), args.num_output || stored(1)?.dims?.[0]),
    lower: (g, op, args) =>
      slide(g, op, args, style, (x, window) => {
        const group = [x.dims![1], args.num_output || op.peek(1).dims?.[0]].find(
          (size) => typeof size === 'number',
        );
        return convolve(g, op, x, window, {
          ...args,
          group: group ?? op.fail("it lacks the argument 'num_output'"),
        });
      }),
  });
}

/** Each window's elements as channels: channel first for NCHW data, and channel last for NHWC. */
function patches(g: GraphBuilder, op: LoweringContext, x: Value, window: Window, format: string): Value {
  const { sizes } = op;
  const { kernel, strides, dilations, extents } = window;
  const padded = padSpace(g, x, paddingOf(op, x, window));
  const axes = range(0, kernel.length);
  const counts = axes.map((i) =>
    sizes.div(sizes.add(sizes.of(padded, i + 2), strides[i] - extents[i]), strides[i]),
  );
  // Each spatial axis becomes two: the tap, and the window.
  const taps = axes.reduceRight((image, i) => {
    const offsets = g.unsqueeze(g.mul(g.iota(kernel[i]), dilations[i]), [1]);
    return g.gather(image, g.add(offsets, g.mul(g.iota(counts[i]), strides[i])), i + 2);
  }, padded);
  const tapAxes = axes.map((i) => 2 * i + 2);
  const channels = format === 'NCHW' ? [1, ...tapAxes] : [...tapAxes, 1];
  const moved = g.transpose(taps, [0, ...channels, ...tapAxes.map((axis) => axis + 1)]);
  const y = g.reshape(moved, [sizes.of(x, 0), sizes.product([sizes.of(x, 1), ...kernel]), ...counts]);
  return checkWindowFits(op, x, y, window);
}

export const convolutionLowerings: Lowerings = {
  Conv2d: convolution(WINDOWS_2019),
  Conv: convolution(WINDOWS_2024),
  DepthwiseConv2d: depthwise(WINDOWS_2019),
  DepthwiseConv: depthwise(WINDOWS_2024),
  Im2Col: lowering({
    args: convolutionArguments,
    expects: (args) => inputHint(args, WINDOWS_2024),
    lower: (g, op, args) =>
      slide(g, op, args, WINDOWS_2024, (x, window) => patches(g, op, x, window, args.data_format)),
  }),
};
