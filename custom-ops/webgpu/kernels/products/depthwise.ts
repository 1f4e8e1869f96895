/**
 * Convolutions with one filter for each channel. They have no depth to multiply along, and take four channels at once.
 * A thread takes neighbours along the last axis, which share most of what they read.
 */
import { range } from '../../../../graph/shapes/dims.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import type { KernelContext } from '../../kernel.js';
import { joined, type GpuTensor } from '../../launch.js';
import { reduceColumns } from '../../shaders/columns.js';
import { reading, valueType, widthFor, writing } from '../../shaders/elements.js';
import { compile } from '../../shaders/formula.js';
import { dispatchForEach } from '../../shaders/generate.js';
import { windowing, type Geometry } from '../../shaders/window.js';
import { withEpilogues } from './epilogue.js';
import { packedFilters, roundedToQuads } from './filters.js';

const PIXELS_IN_A_RUN = 4;
const TAPS_IN_A_COLUMN = 3;

/** How a run of neighbouring results finds its pixels of `x`. */
interface Walk {
  length: number;
  /** The size of `x`. */
  source: string;
  /** Defines the `point` that offsets count from, for the run at `start` and the row of the window at `tap`. */
  origin: string;
  /** Of the pixel that a result has under a tap of that row. It has none where this is a fraction. */
  offsetOf(result: number, tap: number): number;
}

function walkOf(geometry: Geometry, direction: 'forward' | 'transposed'): Walk {
  const [stride, dilation, before] = [geometry.strides, geometry.dilations, geometry.before].map((list) =>
    list.at(-1)!,
  );
  if (direction === 'forward') {
    return {
      length: PIXELS_IN_A_RUN,
      source: 'image()',
      origin: 'var point = corner_of(start) + reach_of(tap);',
      offsetOf: (result, tap) => result * stride + tap * dilation,
    };
  }
  // Runs of whole strides all meet the taps alike.
  const phase = before % stride;
  return {
    length: stride * Math.ceil(PIXELS_IN_A_RUN / stride),
    source: 'grid()',
    origin: /* wgsl */ `
      var shifted = start + before() - reach_of(tap);
      shifted[LAST] -= ${phase};
      var point = shifted / STRIDES;
      if (any(point * STRIDES != shifted)) { continue; }`,
    offsetOf: (result, tap) => (phase + result - tap * dilation) / stride,
  };
}

/** Adds one row of the window to each `sum`, and reads each pixel once. */
function addingRow({ length, offsetOf }: Walk, taps: number): string {
  const terms = range(0, taps)
    .flatMap((tap) => range(0, length).map((result) => ({ tap, result, offset: offsetOf(result, tap) })))
    .filter(({ offset }) => Number.isInteger(offset));
  const offsets = [...new Set(terms.map(({ offset }) => offset))];
  return [
    ...offsets.map((offset, k) => `let x${k} = x_in_row(row, first + ${offset}, channel);`),
    ...range(0, taps).map((tap) => `let w${tap} = filters((tap + ${tap}) * p.padded + channel);`),
    ...terms.map(({ tap, result, offset }) => `sum${result} += x${offsets.indexOf(offset)} * w${tap};`),
  ].join('\n');
}

/** `x_in_row(row, at, channel)`, where `row` is the number of the row's first pixel. Beyond its ends lie zeros. */
function readingRows(size: string, type: string): string {
  return /* wgsl */ `
    fn x_in_row(row: u32, at: i32, channel: u32) -> ${type} {
      let last = u32(${size}[LAST] - 1);
      return select(${type}(), x((row + min(u32(at), last)) * p.channels + channel), u32(at) <= last);
    }`;
}

export function depthwise(
  context: KernelContext,
  geometry: Geometry,
  direction: 'forward' | 'transposed',
  [x, w, addend]: GpuTensor[],
  dims: readonly number[],
): GpuTensor {
  const [channels, map, taps] = [dims.at(-1)!, dims.slice(1, -1), geometry.kernel.at(-1)!];
  const filters = packedFilters(context, w, { groups: 1, inputs: 1, outputs: channels });
  const walk = walkOf(geometry, direction);
  const runs = map.with(-1, Math.ceil(map.at(-1)! / walk.length));
  const results = range(0, walk.length);
  const task = /* wgsl */ `
    let channel = i % p.channels;
    let run = pixel_at(i / p.channels, runs());
    var start = run.point;
    start[LAST] *= ${walk.length};
    ${results.map((k) => `var sum${k} = V();`).join(' ')}
    for (var tap = 0u; tap < TAPS; tap += ${taps}) {
      ${walk.origin}
      let first = point[LAST];
      point[LAST] = 0;
      if (!lies_in(point, ${walk.source})) { continue; }
      let row = number_of(run.sample, point, ${walk.source});
      ${addingRow(walk, taps)}
    }
    let top = number_of(run.sample, start, map()) * p.channels + channel;
    ${results.map((k) => `if (start[LAST] + ${k} < map()[LAST]) { let at = top + ${k} * p.channels; y[at] = formula_at(at, sum${k}); }`).join('\n')}`;
  return withEpilogues(context, dims, addend, ({ formula, result }) => {
    const { parts, width } = compile(formula, { dims, quads: channels % 4 === 0, given: result });
    const y = context.allocate('float32', dims);
    const all = joined(
      ...[parts, windowing(geometry, { map, runs }), readingRows(walk.source, 'V')],
      ...[reading('x', x, width), reading('filters', filters, width), writing('y', y, width)],
      { sizes: { channels: channels / width, padded: roundedToQuads(channels) / width } },
    );
    const count = (geometry.batch * elementCount(runs) * channels) / width;
    dispatchForEach(context, count, { ...all, body: task });
    return y;
  });
}

/** A column is a channel under three neighbouring taps, and it sums over every place of the window. */
export function depthwiseWeightGradient(
  context: KernelContext,
  geometry: Geometry,
  dy: GpuTensor,
  x: GpuTensor,
  dims: readonly number[],
): GpuTensor {
  const width = widthFor(dims[0], x);
  const [channels, taps] = [dims[0] / width, geometry.kernel.at(-1)!];
  const pieces = Math.ceil(taps / TAPS_IN_A_COLUMN);
  const type = width === 4 ? 'mat3x4f' : 'vec3f';
  const dw = context.allocate('float32', dims);
  const firstTap = /* wgsl */ `
    fn first_tap(column: u32) -> u32 {
      let piece = column / p.channels;
      return piece / ${pieces} * ${taps} + piece % ${pieces} * ${TAPS_IN_A_COLUMN};
    }`;
  const products = range(0, TAPS_IN_A_COLUMN).map(
    (k) => `slope * x_in_row(line, first + ${k} * DILATIONS[LAST], channel)`,
  );
  reduceColumns(context, {
    columns: {
      outer: 1,
      length: elementCount(dy.dims.slice(0, -1)),
      inner: elementCount(geometry.kernel.slice(0, -1)) * pieces * channels,
    },
    type,
    shared: joined(windowing(geometry), firstTap, { sizes: { channels } }),
    terms: {
      ...joined(
        reading('dy', dy, width),
        reading('x', x, width),
        readingRows('image()', valueType('float32', width)),
      ),
      prelude: 'let channel = column % p.channels; let reach = reach_of(first_tap(column));',
      body: /* wgsl */ `
        let place = pixel_at(row, grid());
        var point = corner_of(place.point) + reach;
        let first = point[LAST];
        point[LAST] = 0;
        if (!lies_in(point, image())) { continue; }
        let line = number_of(place.sample, point, image());
        let slope = dy(row * p.channels + channel);
        let term = ${type}(${products});`,
    },
    totals: {
      ...writing('dw', dw),
      body: /* wgsl */ `
        let tap = first_tap(column);
        for (var k = 0u; k < min(${TAPS_IN_A_COLUMN}, ${taps} - tap % ${taps}); k++) {
          for (var lane = 0u; lane < ${width}; lane++) {
            dw[(column % p.channels * ${width} + lane) * TAPS + tap + k] = vec4(total[k])[lane];
          }
        }`,
    },
  });
  return dw;
}
