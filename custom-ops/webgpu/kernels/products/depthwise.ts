/** Convolutions with one filter for each channel. They have no depth to multiply along, and take four channels at once. */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import type { KernelContext } from '../../kernel.js';
import { joined, type GpuTensor } from '../../launch.js';
import { reduceColumns } from '../../shaders/columns.js';
import { reading, valueType, widthFor, writing } from '../../shaders/elements.js';
import { compile } from '../../shaders/formula.js';
import { generate } from '../../shaders/generate.js';
import { overWindow, overWindowsAt, windowing, type Geometry } from '../../shaders/window.js';
import { withEpilogues } from './epilogue.js';
import { packedFilters, roundedToQuads } from './filters.js';

const WALKS = {
  forward: { map: 'grid()', over: overWindow },
  transposed: { map: 'image()', over: overWindowsAt },
};

export function depthwise(
  context: KernelContext,
  geometry: Geometry,
  direction: keyof typeof WALKS,
  [x, w, addend]: GpuTensor[],
  dims: readonly number[],
): GpuTensor {
  const channels = dims.at(-1)!;
  const filters = packedFilters(context, w, { groups: 1, inputs: 1, outputs: channels });
  const { map, over } = WALKS[direction];
  const body = /* wgsl */ `
    let channel = i % p.channels;
    let pixel = pixel_at(i / p.channels, ${map});
    var sum = V();
    ${over('sum += x(source * p.channels + channel) * filters(tap * p.padded + channel);')}
    let value = formula_at(i, sum);`;
  return withEpilogues(context, dims, addend, ({ formula, result }) => {
    const { parts, width } = compile(formula, { dims, quads: channels % 4 === 0, given: result });
    const sizes = { channels: channels / width, padded: roundedToQuads(channels) / width };
    const all = joined(
      parts,
      windowing(geometry),
      reading('x', x, width),
      reading('filters', filters, width),
      { sizes },
    );
    return generate(context, context.allocate('float32', dims), width, { ...all, body });
  });
}

/** A column is a channel under a tap, and it sums over every place of the window. */
export function depthwiseWeightGradient(
  context: KernelContext,
  geometry: Geometry,
  dy: GpuTensor,
  x: GpuTensor,
  dims: readonly number[],
): GpuTensor {
  const width = widthFor(dims[0], x);
  const channels = dims[0] / width;
  const dw = context.allocate('float32', dims);
  const first = `column % p.channels * ${width} * TAPS + column / p.channels`;
  reduceColumns(context, {
    columns: {
      outer: 1,
      length: elementCount(dy.dims.slice(0, -1)),
      inner: elementCount(geometry.kernel) * channels,
    },
    type: width === 4 ? 'vec4f' : 'f32',
    shared: joined(windowing(geometry), { sizes: { channels } }),
    terms: {
      ...joined(reading('dy', dy, width), reading('x', x, width)),
      prelude: 'let channel = column % p.channels; let reach = reach_of(column / p.channels);',
      body: /* wgsl */ `
        let place = pixel_at(row, grid());
        let point = corner_of(place.point) + reach;
        var term = ${valueType('float32', width)}();
        if (lies_in(point, image())) {
          term = dy(row * p.channels + channel) * x(number_of(place.sample, point, image()) * p.channels + channel);
        }`,
    },
    totals: {
      ...writing('dw', dw),
      body: `for (var lane = 0u; lane < ${width}; lane++) { dw[${first} + lane * TAPS] = vec4(total)[lane]; }`,
    },
  });
  return dw;
}
