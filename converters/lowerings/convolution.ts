import { alongAxis, moveAxis } from '../../custom-ops/layers.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Dim, TensorType, Value } from '../../graph/model.js';
import { formatDims, range, sameDims } from '../../graph/shapes/dims.js';
import { described, int, ints, type Arguments } from './arguments.js';
import { imageHint, lowering, NO_FLOAT64, type Hint, type Lowering, type Lowerings } from './lowering.js';
import type { Site } from './site.js';
import { areFixed, type Size } from './sizes.js';
import {
  autoPadOf,
  channelsFirst,
  checkWindowFits,
  paddingOf,
  padSpace,
  perAxis,
  readWindow,
  windowArguments,
  WINDOWS_2019,
  WINDOWS_2024,
  type Window,
  type WindowStyle,
} from './window.js';

const convolutionArguments = {
  ...windowArguments,
  dilations: ints([1], 1),
  group: int(1, 1),
  num_output: int(0, 0),
  out_channels: int(0, 0),
};

const transposeArguments = {
  ...convolutionArguments,
  output_padding: described(ints([], 0)),
  output_shape: described(ints([], 1)),
};

type ConvolutionArguments = Arguments<typeof convolutionArguments>;
type TransposeArguments = Arguments<typeof transposeArguments>;

/** The part of a full transposed convolution that is kept, for each spatial axis. */
interface Trim {
  start: Size[];
  /** How much the end is extended with zeros; negative where it is cut. */
  growth: Size[];
}

function perGroup(op: Site, channels: Dim | undefined, group: number): Dim {
  if (typeof channels !== 'number' || channels === 0) return null;
  if (channels % group !== 0) op.fail(`${channels} channels do not divide into ${group} groups`);
  return channels / group;
}

/** The filter as ONNX wants it: `[first, second, ...kernel]`. */
function readFilter(g: GraphBuilder, op: Site, x: Value, dims: readonly Dim[], format: string): Value {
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

function convolve(g: GraphBuilder, op: Site, x: Value, window: Window, args: ConvolutionArguments): Value {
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

function fullSizes({ sizes }: Site, x: Value, { strides, extents }: Window): Size[] {
  return strides.map((stride, axis) =>
    sizes.add(sizes.mul(sizes.of(x, axis + 2), stride), extents[axis] - stride),
  );
}

function spatialList(
  op: Site,
  name: 'output_padding' | 'output_shape',
  args: TransposeArguments,
  rank: number,
): Size[] | undefined {
  if (typeof op.operator.args.get(name) === 'number') {
    op.around.warn(
      `'${name}' is one number where Dragon looks for a list, so it has no effect, as in Dragon`,
    );
    return undefined;
  }
  const values = op.list(args[name]);
  return values.length > 0 ? perAxis(op, name, values, rank) : undefined;
}

function explicitTrim({ sizes }: Site, { before, after }: Window, extension?: Size[]): Trim {
  return { start: before, growth: after.map((cut, axis) => sizes.sub(extension?.[axis] ?? 0, cut)) };
}

function trim2019(op: Site, x: Value, window: Window, args: TransposeArguments): Trim {
  const extension = spatialList(op, 'output_padding', args, 2);
  const target = spatialList(op, 'output_shape', args, 2);
  if (!extension && !target) {
    if (window.same) op.fail(`padding ${args.padding} needs 'output_padding' or 'output_shape'`);
    return explicitTrim(op, window);
  }
  if (args.pads.some(Boolean))
    op.around.warn("'pads' has no effect beside 'output_padding' or 'output_shape'");
  const growth = extension ?? fullSizes(op, x, window).map((full, axis) => op.sizes.sub(target![axis], full));
  if (growth.some((size) => typeof size === 'number' && size < 0)) {
    op.fail(`'output_shape' is smaller than the unpadded result for the input ${formatDims(x.dims)}`);
  }
  return { start: [0, 0], growth };
}

function trim2024(op: Site, x: Value, window: Window, args: TransposeArguments): Trim {
  const { sizes } = op;
  const rank = window.kernel.length;
  if (!window.same) return explicitTrim(op, window, spatialList(op, 'output_padding', args, rank));
  const target =
    spatialList(op, 'output_shape', args, rank) ?? op.fail(`padding ${args.padding} needs 'output_shape'`);
  const excess = fullSizes(op, x, window).map((full, axis) => sizes.sub(full, target[axis]));
  const rounding = Number(window.same.oddPadFirst);
  const start = excess.map((size) => sizes.div(sizes.add(sizes.max(size, 0), rounding), 2));
  return { start, growth: start.map((size, axis) => sizes.sub(size, excess[axis])) };
}

function applyTrim(g: GraphBuilder, op: Site, full: Value, { start, growth }: Trim): Value {
  const { sizes } = op;
  const axes = range(2, start.length + 2);
  const after = growth.map((size) => sizes.max(size, 0));
  const extended = padSpace(g, full, { before: start.map(() => 0), after });
  const ends = axes.map((axis, i) => sizes.add(sizes.of(full, axis), growth[i]));
  return g.slice(extended, start, ends, axes);
}

function deconvolve(
  g: GraphBuilder,
  op: Site,
  x: Value,
  window: Window,
  args: TransposeArguments,
  trim: Trim,
): Value {
  const { kernel, strides, dilations } = window;
  const { group } = args;
  perGroup(op, x.dims![1], group);
  const outputs = perGroup(op, args.num_output || args.out_channels, group);
  const filter = readFilter(g, op, x, [x.dims![1], outputs, ...kernel], args.data_format);
  const channels = filter.dims![1];
  const bias = op.optionalWeight(2, [typeof channels === 'number' ? channels * group : null], x.type);
  const attributes = { kernel_shape: kernel, strides, dilations, group };
  const { start, growth } = trim;
  if (areFixed(start) && areFixed(growth) && growth.every((size, axis) => size < strides[axis])) {
    const pads = [...start, ...growth.map((size) => Math.max(-size, 0))];
    const output_padding = growth.some((size) => size > 0)
      ? growth.map((size) => Math.max(size, 0))
      : undefined;
    const y = g.op('ConvTranspose', [x, filter, bias], { ...attributes, pads, output_padding });
    if (y.dims!.slice(2).some((size) => typeof size === 'number' && size < 1))
      op.fail("'pads' leaves no output");
    return y;
  }
  const y = applyTrim(g, op, g.op('ConvTranspose', [x, filter], attributes), trim);
  return bias ? g.add(y, alongAxis(g, bias, 1, kernel.length + 2)) : y;
}

function inputHint(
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

const operands = { inputs: [2, 3], weights: [1, 2], viaFloat32: NO_FLOAT64 } as const;

function slide(
  g: GraphBuilder,
  op: Site,
  args: ConvolutionArguments,
  style: WindowStyle,
  build: (x: Value, window: Window) => Value,
): Value {
  const window = readWindow(op, args, style);
  const x = op.withRank(op.float(0), window.kernel.length + 2);
  return channelsFirst(g, op, x, args.data_format, (image) => build(image, window));
}

function convolution(style: WindowStyle): Lowering {
  return lowering({
    ...operands,
    args: convolutionArguments,
    expects: (args, stored) => inputHint(args, style, stored(1), filterChannels(args, style, stored(1))),
    lower: (g, op, args) => slide(g, op, args, style, (x, window) => convolve(g, op, x, window, args)),
  });
}

function transposedConvolution(style: WindowStyle, trimOf: typeof trim2019): Lowering {
  return lowering({
    ...operands,
    args: transposeArguments,
    expects: (args, stored) => inputHint(args, style, stored(1), stored(1)?.dims?.[0]),
    lower: (g, op, args) =>
      slide(g, op, args, style, (x, window) =>
        deconvolve(g, op, x, window, args, trimOf(op, x, window, args)),
      ),
  });
}

export const convolutionLowerings: Lowerings = {
  Conv2d: convolution(WINDOWS_2019),
  Conv: convolution(WINDOWS_2024),
  ConvTranspose2d: transposedConvolution(WINDOWS_2019, trim2019),
  ConvTranspose: transposedConvolution(WINDOWS_2024, trim2024),
  DepthwiseConv2d: lowering({
    ...operands,
    args: { ...convolutionArguments, kernel_shape: ints([3], 1) },
    expects: (args, stored) =>
      inputHint(args, WINDOWS_2019, stored(1), args.num_output || stored(1)?.dims?.[0]),
    lower: (g, op, args) =>
      slide(g, op, args, WINDOWS_2019, (x, window) => {
        const group = [x.dims![1], args.num_output || op.peek(1).dims?.[0]].find(
          (size) => typeof size === 'number',
        );
        return convolve(g, op, x, window, {
          ...args,
          group: group ?? op.fail("it lacks the argument 'num_output'"),
        });
      }),
  }),
};
