import { evenConvTranspose } from '../../custom-ops/lowering/even-pads.js';
import { attribute } from '../../graph/attributes.js';
import { END, type GraphBuilder } from '../../graph/builder.js';
import type { Node, Value } from '../../graph/model.js';
import { isStatic, range } from '../../graph/shapes/dims.js';

/** A length in elements: a number where it is known, else an int64 list of one. */
export type Length = number | Value;

/**
 * A window that slides over the spatial axes. Its pads are exact: the last position ends where `after` does,
 * so `after` is negative where the tail of the image is never read.
 */
export interface Window {
  kernel: readonly number[];
  strides: readonly number[];
  dilations: readonly number[];
  before: readonly Length[];
  after: readonly Length[];
}

function lengthOf(g: GraphBuilder, size: Value): Length {
  const contents = g.contentsOf(size);
  return isStatic(contents) ? contents[0] : size;
}

function allKnown(lengths: readonly Length[]): lengths is readonly number[] {
  return lengths.every((length) => typeof length === 'number');
}

/** How far a window reaches along each axis, with its dilation. */
function extentsOf({ kernel, dilations }: Pick<Window, 'kernel' | 'dilations'>): number[] {
  return kernel.map((size, axis) => dilations[axis] * (size - 1) + 1);
}

/** The window as the node's attributes give it. Its last position may end before `after` does. */
export function statedWindow(
  node: Node,
  kernel: readonly number[],
): Window & Record<'before' | 'after', number[]> {
  const list = (name: string, fallback: number, offset: number = 0): number[] =>
    kernel.map((_, axis) => attribute(node, name, 'ints')?.[axis + offset] ?? fallback);
  const [before, after] = [0, kernel.length].map((offset) => list('pads', 0, offset));
  return { kernel, strides: list('strides', 1), dilations: list('dilations', 1), before, after };
}

/** The window of a convolution or pooling node, which visits `image` once for each element of `grid`. */
export function windowOf(
  g: GraphBuilder,
  node: Node,
  kernel: readonly number[],
  image: Value,
  grid: Value,
): Window {
  const { strides, dilations, before: first, after: last } = statedWindow(node, kernel);
  const spare = kernel.map((_, axis) => attribute(node, 'output_padding', 'ints')?.[axis] ?? 0);
  const mode = attribute(node, 'auto_pad', 'string', 'NOTSET');
  const sized = 'output_shape' in node.attributes;
  const automatic = sized || mode.startsWith('SAME');

  const totals = extentsOf({ kernel, dilations }).map((extent, axis) => {
    if (strides[axis] === 1 && !sized) {
      return g.ints([automatic ? extent - 1 : first[axis] + last[axis] - spare[axis]]);
    }
    const covered = g.add(g.mul(g.dim(grid, axis + 2), strides[axis]), extent - strides[axis]);
    return g.sub(covered, g.dim(image, axis + 2));
  });
  const before = totals.map((total, axis) => {
    if (!automatic) return first[axis];
    const shared = g.max(g.add(total, spare[axis]), 0);
    return lengthOf(g, g.div(mode === 'SAME_UPPER' ? shared : g.add(shared, 1), 2));
  });
  const after = totals.map((total, axis) => lengthOf(g, g.sub(total, before[axis])));
  return { kernel, strides, dilations, before, after };
}

function padSpace(
  g: GraphBuilder,
  x: Value,
  before: readonly Length[],
  after: readonly Length[],
  fill?: number,
): Value {
  if ([...before, ...after].every((length) => length === 0)) return x;
  const value = fill === undefined ? undefined : g.scalar(fill, x.type);
  return g.op('Pad', [x, g.ints([0, 0, ...before, 0, 0, ...after]), value]);
}

/** Exactly the elements that the window visits. */
export function padded(g: GraphBuilder, image: Value, { before, after }: Window, fill?: number): Value {
  return padSpace(g, image, before, after, fill);
}

/** The transpose of `padded`. */
export function unpadded(g: GraphBuilder, image: Value, window: Window): Value {
  const [before, after] = [window.before, window.after].map((lengths) =>
    lengths.map((length) => (typeof length === 'number' ? -length : g.neg(length))),
  );
  return padSpace(g, image, before, after);
}

/** What each tap of the window reads, joined along axis 1 in row-major order. */
export function unfold(g: GraphBuilder, image: Value, window: Window, fill?: number): Value {
  const { kernel, strides, dilations } = window;
  return kernel.reduceRight(
    (taps, size, axis) => {
      if (size === 1 && strides[axis] === 1) return taps;
      const slices = range(0, size).map((tap) => {
        const unread = (size - 1 - tap) * dilations[axis];
        return g.slice(taps, [tap * dilations[axis]], [-unread || END], [axis + 2], [strides[axis]]);
      });
      return g.concat(slices, 1);
    },
    padded(g, image, window, fill),
  );
}

/** A convolution. */
export function slide(
  g: GraphBuilder,
  image: Value,
  weight: Value,
  window: Window,
  group: number = 1,
): Value {
  const { strides, dilations, before, after } = window;
  const pads: readonly Length[] = [...before, ...after];
  if (allKnown(pads) && pads.every((pad) => pad >= 0)) {
    return g.op('Conv', [image, weight], { strides, dilations, pads, group });
  }
  return g.op('Conv', [padded(g, image, window), weight], { strides, dilations, group });
}

/** Swaps the two leading axes within each group: `[group * a, b, ...]` becomes `[group * b, a, ...]`. */
function swappedInGroups(g: GraphBuilder, weight: Value, group: number, rank: number): Value {
  if (group === 1) return g.transpose(weight, [1, 0, ...range(2, rank)]);
  const [a, b, rest] = [g.div(g.dim(weight, 0), group), g.dim(weight, 1), g.shape(weight, 2)];
  const swapped = g.transpose(g.reshape(weight, [group, a, b, rest]), [0, 2, 1, ...range(3, rank + 1)]);
  return g.reshape(swapped, [g.mul(b, group), a, rest]);
}

/** The transpose of `slide` in its image. */
export function spread(
  g: GraphBuilder,
  grid: Value,
  weight: Value,
  window: Window,
  group: number = 1,
): Value {
  const { strides, dilations, before, after } = window;
  if (!allKnown(before) || !allKnown(after)) {
    return unpadded(g, g.op('ConvTranspose', [grid, weight], { strides, dilations, group }), window);
  }
  const extents = extentsOf(window);
  const mirrored = [...before, ...after].map((pad, i) => extents[i % extents.length] - 1 - pad);
  if (strides.every((stride) => stride === 1) && mirrored.every((pad) => pad >= 0)) {
    // onnxruntime runs a Conv about twice as fast as the same ConvTranspose.
    const swapped = swappedInGroups(g, weight, group, extents.length + 2);
    return g.op('Conv', [grid, flipped(g, swapped, window)], { dilations, pads: mirrored, group });
  }
  return evenConvTranspose(g, [grid, weight], { strides, before, after }, { dilations, group });
}

function flipped(g: GraphBuilder, weight: Value, { kernel }: Window): Value {
  const axes = range(2, kernel.length + 2).filter((axis) => kernel[axis - 2] > 1);
  if (axes.length === 0) return weight;
  const [starts, ends] = [axes.map(() => -1), axes.map((axis) => -kernel[axis - 2] - 1)];
  return g.slice(weight, starts, ends, axes, starts);
}
