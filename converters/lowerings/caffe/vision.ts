import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range } from '../../../graph/shapes/dims.js';
import { flag, int, ints, optional, type Arguments } from '../arguments.js';
import { convolution } from '../spatial/convolution.js';
import { convTranspose2024 } from '../spatial/deconvolution.js';
import { imageHint } from '../hint.js';
import { lowering, type Lowering } from '../lowering.js';
import { pool, poolArguments, roundedPadding } from '../spatial/pooling.js';
import { resizeAligned } from '../spatial/resize.js';
import type { LoweringContext } from '../context.js';
import type { Size } from '../sizes.js';
import { checkWindowFits, padSpace, perAxis, readWindow, WINDOWS_2024 } from '../spatial/window.js';

const LOWEST_FLOAT32 = -3.4028234663852886e38;

/** A window has as many axes as its bottom has after the channels, and one kernel size serves them all. */
function kernelFor(kernel: readonly number[], bottomRank: number = 4): readonly number[] {
  return kernel.length === 1 && bottomRank > 2 ? range(2, bottomRank).fill(kernel[0]) : kernel;
}

function ofAnyRank(base: Lowering): Lowering {
  const fitted = <A extends Record<string, unknown>>(args: A, rank?: number): A => ({
    ...args,
    kernel_shape: kernelFor(args.kernel_shape as number[], rank),
  });
  return {
    ...base,
    expects: (args, stored) => base.expects!(fitted(args, stored(1)?.dims?.length), stored),
    lower: (g, op, args) => base.lower(g, op, fitted(args, op.withLeastRank(op.input(0), 3).dims?.length)),
  };
}

const poolingArguments = {
  ...poolArguments,
  kernel_shape: ints(undefined, 1),
  ceil_mode: flag(true),
  global_pooling: flag(false),
  /** Keeps a last window that starts beyond the image. */
  overruns: flag(false),
};

type PoolingArguments = Arguments<typeof poolingArguments>;

/** The maxima, and where each lies in its own channel's plane. */
function maximaAndMask(g: GraphBuilder, op: LoweringContext, args: PoolingArguments): Value[] {
  const x = op.withRank(op.float(0), 4);
  const plane = op.sizes.product(op.shape(x).slice(2));
  if (args.global_pooling) {
    const rows = g.reshape(x, [g.shape(x, 0, 2), plane, 1]);
    return [g.op('GlobalMaxPool', [x]), g.cast(g.op('ArgMax', [rows], { axis: 2 }), x.type)];
  }
  const window = readWindow(op, args, WINDOWS_2024);
  const { before, after } = roundedPadding(op, x, window, args.ceil_mode);
  const attributes = {
    kernel_shape: window.kernel,
    strides: window.strides,
    pads: [...before, ...after] as number[],
  };
  const [y, indices] = g.ops('MaxPool', [x], attributes, { outputs: 2 });
  return [checkWindowFits(op, x, y, window), g.cast(g.mod(indices, plane), x.type)];
}

const pooling = lowering({
  args: poolingArguments,
  expects: ({ kernel_shape }) => [imageHint('NCHW', undefined, kernelFor(kernel_shape).length)],
  lower(g, op, given) {
    const { sizes } = op;
    const x = op.input(0);
    const args = { ...given, kernel_shape: kernelFor(given.kernel_shape, x.dims?.length) };
    const hasMask = op.operator.outputs.length > 1;
    const tops = hasMask
      ? maximaAndMask(g, op, args)
      : [pool(g, op, args, WINDOWS_2024, args.global_pooling)];
    if (!args.overruns) return tops;
    const { kernel, strides } = readWindow(op, args, WINDOWS_2024);
    const after = kernel.map((size, i) => {
      const windows = sizes.div(sizes.add(sizes.of(x, i + 2), 2 * strides[i] - size - 1), strides[i]);
      return sizes.sub(windows, sizes.of(tops[0], i + 2));
    });
    const empty = [args.mode === 'MAX' ? LOWEST_FLOAT32 : 0, -1];
    return tops.map((top, i) => padSpace(g, top, { before: after.map(() => 0), after }, empty[i]));
  },
});

/** SegNet's Upsample: each value goes to the place in its plane that the mask names. */
const unpool = lowering({
  inputs: [2, 2],
  args: { scale: ints([2], 1), pad_out: ints([0], 0), size: ints([], 1) },
  expects: () => [imageHint('NCHW'), imageHint('NCHW')],
  lower(g, op, args) {
    const { sizes } = op;
    const [x, mask] = [0, 1].map((index) => op.withRank(op.float(index), 4));
    const [scales, trims] = (['scale', 'pad_out'] as const).map((name) => perAxis(op, name, args[name], 2));
    const sides = scales.map(
      (scale, i) => args.size[i] ?? sizes.sub(sizes.mul(sizes.of(x, i + 2), scale), trims[i]),
    );
    const [values, places] = [x, g.cast(mask, 'int64')].map((planes) => g.reshape(planes, [0, 0, -1]));
    const [n, c] = op.shape(x);
    const zeros = g.filled([n, c, sizes.product(sides)], 0, x.type);
    const options = { purpose: 'mask_must_lie_within_the_top' };
    return g.reshape(g.op('ScatterElements', [zeros, places, values], { axis: 2 }, options), [
      n,
      c,
      ...sides,
    ]);
  },
});

const interp = lowering({
  inputs: [1, 2],
  args: {
    height: optional(int(undefined, 1)),
    width: optional(int(undefined, 1)),
    shrink_factor: int(1, 1),
    zoom_factor: int(1, 1),
    pad_beg: int(0),
    pad_end: int(0),
  },
  expects: () => [imageHint('NCHW'), imageHint('NCHW')],
  lower(g, op, { height, width, shrink_factor, zoom_factor, pad_beg, pad_end }) {
    const { sizes } = op;
    if (pad_beg > 0 || pad_end > 0)
      op.fail("'pad_beg' and 'pad_end' can only crop, so they must be 0 or less");
    const whole = op.withRank(op.float(0), 4);
    const ends = (): Size[] => [2, 3].map((axis) => sizes.add(sizes.of(whole, axis), pad_end));
    const x = pad_beg || pad_end ? g.slice(whole, [-pad_beg, -pad_beg], ends(), [2, 3]) : whole;
    if (x.dims!.slice(2).includes(0))
      op.fail(`'pad_beg' and 'pad_end' leave nothing of ${formatDims(whole.dims)}`);
    const sideOf = (axis: number): Size => {
      if (op.has(1)) return sizes.of(op.withRank(op.input(1), 4), axis);
      return sizes.add(sizes.mul(sizes.div(sizes.sub(sizes.of(x, axis), 1), shrink_factor), zoom_factor), 1);
    };
    return resizeAligned(g, op, x, [height ?? sideOf(2), width ?? sideOf(3)]);
  },
});

export const visionLowerings: Record<string, Lowering> = {
  Convolution: ofAnyRank(convolution(WINDOWS_2024)),
  Deconvolution: ofAnyRank(convTranspose2024),
  Pooling: pooling,
  Unpool: unpool,
  Interp: interp,
};
