import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range } from '../../../graph/shapes/dims.js';

import { choice, dataFormat, ints, type Arguments } from '../arguments.js';
import type { LoweringContext } from '../context.js';
import type { Size } from '../sizes.js';

export const windowArguments = {
  kernel_shape: ints(undefined, 1),
  strides: ints([1], 1),
  pads: ints([0], 0),
  padding: choice(['VALID', 'SAME', 'SAME_UPPER', 'SAME_LOWER'], 'VALID'),
  data_format: dataFormat,
};

export type WindowArguments = Arguments<typeof windowArguments> & { dilations?: readonly number[] };

/** What the two releases do differently with a sliding window. */
export interface WindowStyle {
  spatialRank(kernel: readonly number[]): number;
  /** Whether the odd pad of this SAME mode goes before the data. */
  oddPadFirst(padding: WindowArguments['padding']): boolean;
}

export const WINDOWS_2019: WindowStyle = {
  spatialRank: () => 2,
  oddPadFirst: (padding) => padding === 'SAME_UPPER',
};

export const WINDOWS_2024: WindowStyle = {
  spatialRank: (kernel) => kernel.length,
  oddPadFirst: (padding) => padding !== 'SAME_UPPER',
};

/** A sliding window, with one entry for each spatial axis. */
export interface Window {
  kernel: number[];
  strides: number[];
  dilations: number[];
  /** The kernel with its dilation. */
  extents: number[];
  before: number[];
  after: number[];
  /** Present for SAME padding, where `before` and `after` do not apply. */
  same?: { oddPadFirst: boolean };
}

export interface Padding {
  before: Size[];
  after: Size[];
}

const HIGHEST_SPATIAL_RANK = 3;

/** One value stands for every axis. */
export function perAxis<T>(op: LoweringContext, name: string, values: readonly T[], rank: number): T[] {
  if (values.length !== 1 && values.length !== rank) {
    op.fail(`'${name}' has ${values.length} values for ${rank} spatial axes`);
  }
  return range(0, rank).map((axis) => values[values.length === 1 ? 0 : axis]);
}

export function readWindow(op: LoweringContext, args: WindowArguments, style: WindowStyle): Window {
  const rank = style.spatialRank(args.kernel_shape);
  if (rank < 1 || rank > HIGHEST_SPATIAL_RANK) op.fail("'kernel_shape' must have one to three values");
  const kernel = perAxis(op, 'kernel_shape', args.kernel_shape, rank);
  const dilations = perAxis(op, 'dilations', args.dilations ?? [1], rank);
  const twoSided = args.pads.length === 2 * rank;
  const before = twoSided ? args.pads.slice(0, rank) : perAxis(op, 'pads', args.pads, rank);
  return {
    kernel,
    dilations,
    strides: perAxis(op, 'strides', args.strides, rank),
    extents: kernel.map((size, axis) => dilations[axis] * (size - 1) + 1),
    before,
    after: twoSided ? args.pads.slice(rank) : before,
    same: args.padding === 'VALID' ? undefined : { oddPadFirst: style.oddPadFirst(args.padding) },
  };
}

/** The padding of the channels-first `x`. It is open only for SAME with a stride, on an open size. */
export function paddingOf(
  op: LoweringContext,
  x: Value,
  { same, before, after, extents, strides }: Window,
): Padding {
  if (!same) return { before, after };
  const { sizes } = op;
  const totals = extents.map((extent, axis) => {
    if (strides[axis] === 1 || extent === 1) return extent - 1;
    const pastLastStart = sizes.mod(sizes.sub(sizes.of(x, axis + 2), 1), strides[axis]);
    return sizes.max(sizes.sub(extent - 1, pastLastStart), 0);
  });
  const halves = totals.map((total) => sizes.div(total, 2));
  const rests = totals.map((total, axis) => sizes.sub(total, halves[axis]));
  return same.oddPadFirst ? { before: rests, after: halves } : { before: halves, after: rests };
}

/** The ONNX name of a window's SAME mode, where onnxruntime computes it as Dragon does. */
export function autoPadOf({ same, kernel, strides, dilations }: Window): string | undefined {
  if (!same || kernel.some((size, axis) => size < strides[axis] || dilations[axis] > 1)) return undefined;
  return same.oddPadFirst ? 'SAME_LOWER' : 'SAME_UPPER';
}

export function padSpace(g: GraphBuilder, x: Value, { before, after }: Padding, value: number = 0): Value {
  const pads = g.ints([0, 0, ...before, 0, 0, ...after]);
  return g.op('Pad', [x, pads, value === 0 ? undefined : g.scalar(value, x.type)]);
}

/** `y`, unless a window did not fit into its input even once. */
export function checkWindowFits(op: LoweringContext, x: Value, y: Value, { extents }: Window): Value {
  if (y.dims?.slice(2).includes(0)) {
    op.fail(`its window [${extents}] is larger than its input ${formatDims(x.dims)}`);
  }
  return y;
}
