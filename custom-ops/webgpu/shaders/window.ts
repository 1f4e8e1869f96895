/** A window that slides over an image with its channels last. Its places form the grid. */
import { range } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { AUTO_PADS } from '../../definitions/step/signature.js';
import { attribute, check, type KernelContext } from '../kernel.js';
import type { Parts } from '../launch.js';

/** Each list has an entry for each spatial axis. */
export interface Geometry {
  batch: number;
  image: readonly number[];
  grid: readonly number[];
  kernel: readonly number[];
  strides: readonly number[];
  dilations: readonly number[];
  before: readonly number[];
}

/** The node's window over an image of shape `dims`. */
export function geometryOf(context: KernelContext, dims: readonly number[]): Geometry {
  const [kernel, strides, dilations, pads] = ['kernel_shape', 'strides', 'dilations', 'pads'].map((name) =>
    attribute(context, name, 'ints'),
  );
  const mode = AUTO_PADS[attribute(context, 'auto_pad', 'int')];
  const roundsUp = attribute(context, 'ceil_mode', 'int') !== 0;
  const image = dims.slice(1, -1);
  const axes = image.map((length, axis) => {
    const [stride, extent] = [strides[axis], dilations[axis] * (kernel[axis] - 1) + 1];
    let [before, padding] = [pads[axis], pads[axis] + pads[axis + image.length]];
    if (mode !== 'NOTSET') {
      padding = Math.max((Math.ceil(length / stride) - 1) * stride + extent - length, 0);
      before = (padding + Number(mode === 'SAME_LOWER')) >> 1;
    }
    const slack = length + padding - extent + (roundsUp ? stride - 1 : 0);
    check(
      slack >= 0 && length > 0,
      `The window does not fit in the image, which with its channels last has shape [${dims}].`,
    );
    // Rounding up never adds a window that starts beyond the data.
    const most = roundsUp ? Math.ceil((length + before) / stride) : Infinity;
    return { before, places: Math.min(Math.floor(slack / stride) + 1, most) };
  });
  const [grid, before] = [axes.map(({ places }) => places), axes.map((axis) => axis.before)];
  return { batch: dims[0], image, grid, kernel, strides, dilations, before };
}

/**
 * The type `Point`; the constants `KERNEL`, `STRIDES`, `DILATIONS`, `TAPS` and the `LAST` axis; and `image()`, `grid()` and `before()`,
 * which change with the shapes. `more` adds such points. A pixel's number counts through the whole batch.
 */
export function windowing(geometry: Geometry, more: Record<string, readonly number[]> = {}): Parts {
  const { image, grid, before, kernel, strides, dilations } = geometry;
  const rank = Math.max(kernel.length, 2);
  const filled = (list: readonly number[], fill: number = 1): number[] => [
    ...range(list.length, rank).fill(fill),
    ...list,
  ];
  const points = Object.entries({ image, grid, before: filled(before, 0), ...more });
  const axes = range(0, rank);
  const code = /* wgsl */ `
    alias Point = vec${rank}i;
    struct Pixel { sample: i32, point: Point }
    const KERNEL = Point(${filled(kernel)});
    const STRIDES = Point(${filled(strides)});
    const DILATIONS = Point(${filled(dilations)});
    const LAST = ${rank - 1};
    const TAPS = ${elementCount(kernel)}u;
    ${points.map(([name]) => `fn ${name}() -> Point { return Point(vec${rank}(${axes.map((k) => `p.${name}${k}`)})); }`).join('\n')}

    fn pixel_at(number: u32, size: Point) -> Pixel {
      var rest = number;
      var point: Point;
      ${axes
        .toReversed()
        .map(
          (k) =>
            `{ let next = rest / u32(size[${k}]); point[${k}] = i32(rest - next * u32(size[${k}])); rest = next; }`,
        )
        .join('\n')}
      return Pixel(i32(rest), point);
    }
    fn number_of(sample: i32, point: Point, size: Point) -> u32 {
      return u32(${axes.reduce((outer, k) => `(${outer}) * size[${k}] + point[${k}]`, 'sample')});
    }
    fn pixel_after(pixel: Pixel, size: Point) -> Pixel {
      var next = pixel;
      var carry = 1;
      ${axes
        .toReversed()
        .map(
          (k) =>
            `next.point[${k}] += carry; carry = i32(next.point[${k}] == size[${k}]); next.point[${k}] *= 1 - carry;`,
        )
        .join('\n')}
      next.sample += carry;
      return next;
    }
    fn lies_in(point: Point, size: Point) -> bool { return all(vec${rank}u(point) < vec${rank}u(size)); }
    // How far from a window's corner the tap lies.
    fn reach_of(tap: u32) -> Point { return pixel_at(tap, KERNEL).point * DILATIONS; }
    fn corner_of(place: Point) -> Point { return place * STRIDES - before(); }`;
  const sizes = points.flatMap(([name, list]) => filled(list).map((size, k) => [`${name}${k}`, size]));
  return { sizes: Object.fromEntries(sizes), helpers: [code] };
}

/** Runs `body` for each `tap` of the window at `pixel` of the grid, with the number of its `source` in the image. */
export function overWindow(body: string): string {
  return /* wgsl */ `
    for (var tap = 0u; tap < TAPS; tap++) {
      let point = corner_of(pixel.point) + reach_of(tap);
      if (!lies_in(point, image())) { continue; }
      let source = number_of(pixel.sample, point, image());
      ${body}
    }`;
}

/** Runs `body` for each window that has `pixel` of the image as a `tap`, with the number of that `source` in the grid. */
export function overWindowsAt(body: string): string {
  return /* wgsl */ `
    for (var tap = 0u; tap < TAPS; tap++) {
      let shifted = pixel.point + before() - reach_of(tap);
      let place = shifted / STRIDES;
      if (any(place * STRIDES != shifted) || !lies_in(place, grid())) { continue; }
      let source = number_of(pixel.sample, place, grid());
      ${body}
    }`;
}
