import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { choice, flag, ints, type Arguments } from '../arguments.js';
import { channelsFirst } from '../channels.js';
import { imageHint } from '../hint.js';
import { lowering, NO_FLOAT64, type Lowerings } from '../lowering.js';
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
  type Padding,
  type Window,
  type WindowStyle,
} from './window.js';

export const poolArguments = {
  ...windowArguments,
  kernel_shape: ints([]),
  mode: choice(['MAX', 'AVG'], 'MAX'),
};

type PoolArguments = Arguments<typeof poolArguments> & { ceil_mode: boolean };

/**
 * Rounding up is rounding down with `stride - 1` more padding at the end, and no window lies wholly in the
 * padding while that stays below the kernel size. This holds for every size, and on every provider.
 */
export function roundedPadding(op: LoweringContext, x: Value, window: Window, roundsUp: boolean): Padding {
  const { kernel, strides, before } = window;
  if (before.some((pad, axis) => pad >= kernel[axis])) op.fail("'pads' must be smaller than 'kernel_shape'");
  const after = window.after.map((pad, axis) => {
    const most = Math.min(pad + (roundsUp ? strides[axis] - 1 : 0), kernel[axis] - 1);
    const size = x.dims![axis + 2];
    if (typeof size !== 'number') return most;
    const slack = size + before[axis] + most - kernel[axis];
    return slack < 0 ? most : Math.max(most - (slack % strides[axis]), Math.min(pad, most));
  });
  return { before, after };
}

function maxPool(g: GraphBuilder, x: Value, window: Window, padding: Padding): Value {
  const attributes = { kernel_shape: window.kernel, strides: window.strides };
  const pads = [...padding.before, ...padding.after];
  if (areFixed(pads)) return g.op('MaxPool', [x], { ...attributes, pads });
  const auto_pad = autoPadOf(window);
  return g.op('MaxPool', [auto_pad ? x : padSpace(g, x, padding, -Infinity)], { ...attributes, auto_pad });
}

/** Dragon counts as much padding at the end as there is at the start, and nothing of the overhang. */
function averagePool(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  window: Window,
  { before, after }: Padding,
): Value {
  const pool = (input: Value, pads: readonly number[], countsPadding: boolean): Value =>
    g.op('AveragePool', [input], {
      kernel_shape: window.kernel,
      strides: window.strides,
      pads,
      count_include_pad: countsPadding,
    });
  const overhang = after.map((pad, axis) => {
    const lead = before[axis];
    if (typeof pad === 'number' && typeof lead === 'number') return Math.max(pad - lead, 0);
    // An overhang of 1 is reached only when the open total is odd.
    return window.same!.oddPadFirst ? 0 : 1;
  });
  const pads = [...before, ...after];
  if (areFixed(pads) && !overhang.some(Boolean)) return pool(x, pads, true);
  if (areFixed(pads) && !before.some(Boolean)) return pool(x, pads, false);
  const counted = padSpace(g, x, {
    before,
    after: after.map((pad, axis) => op.sizes.min(pad, before[axis])),
  });
  return pool(counted, [...overhang.map(() => 0), ...overhang], false);
}

export function pool(
  g: GraphBuilder,
  op: LoweringContext,
  args: PoolArguments,
  style: WindowStyle,
  global: boolean,
): Value {
  if (global) {
    return channelsFirst(
      g,
      op,
      op.withRank(op.float(0), spatialRankOf(args, style) + 2),
      args.data_format,
      (x) => g.op(args.mode === 'MAX' ? 'GlobalMaxPool' : 'GlobalAveragePool', [x]),
    );
  }
  if (args.kernel_shape.length === 0 || args.kernel_shape.some((size) => size < 1)) {
    op.fail("'kernel_shape' must hold sizes of at least 1");
  }
  const window = readWindow(op, args, style);
  return channelsFirst(g, op, op.withRank(op.float(0), window.kernel.length + 2), args.data_format, (x) => {
    const padding = window.same ? paddingOf(op, x, window) : roundedPadding(op, x, window, args.ceil_mode);
    const y = args.mode === 'MAX' ? maxPool(g, x, window, padding) : averagePool(g, op, x, window, padding);
    return checkWindowFits(op, x, y, window);
  });
}

function spatialRankOf(args: PoolArguments, style: WindowStyle): number {
  return style.spatialRank(args.kernel_shape) || 2;
}

export const poolingLowerings: Lowerings = {
  Pool2d: lowering({
    args: { ...poolArguments, ceil_mode: flag(true), global_pooling: flag(false) },
    viaFloat32: NO_FLOAT64,
    expects: (args) => [imageHint(args.data_format)],
    lower: (g, op, args) => pool(g, op, args, WINDOWS_2019, args.global_pooling),
  }),
  Pool: lowering({
    args: { ...poolArguments, ceil_mode: flag(false), global_pool: flag(false) },
    viaFloat32: NO_FLOAT64,
    expects: (args) => [imageHint(args.data_format, undefined, spatialRankOf(args, WINDOWS_2024))],
    lower: (g, op, args) => pool(g, op, args, WINDOWS_2024, args.global_pool),
  }),
};
