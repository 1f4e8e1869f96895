import { alongAxis } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { choice, described, ints, type Arguments } from '../arguments.js';
import { convolutionArguments, inputHint, operands, perGroup, readFilter, slide } from './convolution.js';
import { lowering, ONLY_FLOAT32, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';
import { areFixed, type Size } from '../sizes.js';
import { padSpace, perAxis, WINDOWS_2019, WINDOWS_2024, type Window, type WindowStyle } from './window.js';

const transposeArguments = {
  ...convolutionArguments,
  output_padding: described(ints([], 0)),
  output_shape: described(ints([], 1)),
};

type TransposeArguments = Arguments<typeof transposeArguments>;

/** The part of a full transposed convolution that is kept, for each spatial axis. */
interface Trim {
  start: Size[];
  /** How much the end is extended with zeros; negative where it is cut. */
  growth: Size[];
}

function fullSizes({ sizes }: LoweringContext, x: Value, { strides, extents }: Window): Size[] {
  return strides.map((stride, axis) =>
    sizes.add(sizes.mul(sizes.of(x, axis + 2), stride), extents[axis] - stride),
  );
}

function spatialList(
  op: LoweringContext,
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

function explicitTrim({ sizes }: LoweringContext, { before, after }: Window, extension?: Size[]): Trim {
  return { start: before, growth: after.map((cut, axis) => sizes.sub(extension?.[axis] ?? 0, cut)) };
}

function trim2019(op: LoweringContext, x: Value, window: Window, args: TransposeArguments): Trim {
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

function trim2024(op: LoweringContext, x: Value, window: Window, args: TransposeArguments): Trim {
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

function applyTrim(g: GraphBuilder, op: LoweringContext, full: Value, { start, growth }: Trim): Value {
  const { sizes } = op;
  const axes = range(2, start.length + 2);
  const after = growth.map((size) => sizes.max(size, 0));
  const extended = padSpace(g, full, { before: start.map(() => 0), after });
  const ends = axes.map((axis, i) => sizes.add(sizes.of(full, axis), growth[i]));
  return g.slice(extended, start, ends, axes);
}

function deconvolve(
  g: GraphBuilder,
  op: LoweringContext,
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

/** Adds up overlapping patches `[N, C * taps, ...places]` into an image. */
function col2Im(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  window: Window,
  args: TransposeArguments,
): Value {
  const { sizes } = op;
  const { kernel, strides, dilations, before, after } = window;
  const { start, growth } = trim2024(op, x, window, args);
  const image = fullSizes(op, x, window).map((full, axis) =>
    sizes.add(sizes.sub(full, start[axis]), growth[axis]),
  );
  const [batch, rows, ...places] = op.shape(x);
  perGroup(op, x.dims![1], elementCount(kernel));
  const patches = g.reshape(x, [batch, rows, sizes.product(places)]);
  return g.op('Col2Im', [patches, g.ints(image), g.ints(kernel)], {
    strides,
    dilations,
    pads: [...before, ...after],
  });
}

export const convTranspose2024 = transposedConvolution(WINDOWS_2024, trim2024);

export const deconvolutionLowerings: Lowerings = {
  ConvTranspose2d: transposedConvolution(WINDOWS_2019, trim2019),
  ConvTranspose: convTranspose2024,
  Col2Im: lowering({
    args: {
      ...transposeArguments,
      padding: choice(['VALID'], 'VALID'),
      data_format: choice(['NCHW'], 'NCHW'),
    },
    viaFloat32: ONLY_FLOAT32,
    expects: (args) => inputHint(args, WINDOWS_2024),
    lower: (g, op, args) => slide(g, op, args, WINDOWS_2024, (x, window) => col2Im(g, op, x, window, args)),
  }),
};
