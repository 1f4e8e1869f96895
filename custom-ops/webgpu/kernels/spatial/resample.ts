/** Linear maps that act on each spatial axis by itself: average pooling and resizing. The gradient of one is another. */
import { range } from '../../../../graph/shapes/dims.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import {
  nhwcAveragePool,
  nhwcAveragePoolGrad,
  nhwcResize,
  nhwcResizeGrad,
} from '../../../definitions/step/pooling.js';
import { attribute, numbersOf, type KernelContext, type Kernels } from '../../kernel.js';
import { joined, type GpuTensor } from '../../launch.js';
import { reading, valueType, widthFor } from '../../shaders/elements.js';
import { generate } from '../../shaders/generate.js';
import { geometryOf } from '../../shaders/window.js';

/** One axis: for each result, the terms of its sum. */
type Band = { source: number; weight: number }[][];

/** Beyond this many terms to a result, the axes are taken one after another. */
const MOST_TERMS_AT_ONCE = 64;

function transposed(band: Band, sources: number): Band {
  const result: Band = range(0, sources).map(() => []);
  band.forEach((terms, i) =>
    terms.forEach(({ source, weight }) => result[source].push({ source: i, weight })),
  );
  return result;
}

/** Pairs of words: where each result's terms start and end, and then each term's source and weight. */
function tableOf(context: KernelContext, band: Band): GpuTensor {
  const data = new Uint32Array(2 * (band.length + band.flat().length));
  const floats = new Float32Array(data.buffer);
  let next = band.length;
  band.forEach((terms, i) => {
    data.set([next, next + terms.length], 2 * i);
    for (const { source, weight } of terms) [data[2 * next], floats[2 * next++ + 1]] = [source, weight];
  });
  return context.upload({ type: 'uint32', dims: [data.length], data });
}

/** Applies the bands to neighbouring axes, from `first` on. */
function resample(
  context: KernelContext,
  x: GpuTensor,
  bands: readonly Band[],
  first: number = 1,
): GpuTensor {
  const longest = bands.map((band) => band.reduce((most, terms) => Math.max(most, terms.length), 0));
  if (bands.length > 1 && elementCount(longest) > MOST_TERMS_AT_ONCE)
    return bands.reduce((y, band, k) => resample(context, y, [band], first + k), x);

  const inner = elementCount(x.dims.slice(first + bands.length));
  const width = widthFor(inner, x);
  const axes = bands.map((band, k) => ({
    reads: { [`band${k}`]: [tableOf(context, band), 'vec2u'] as const },
    sizes: { [`from${k}`]: x.dims[first + k], [`to${k}`]: band.length },
  }));
  const loops = bands.reduceRight(
    (within, _, k) => /* wgsl */ `
      for (var term${k} = span${k}.x; term${k} < span${k}.y; term${k}++) {
        let line${k + 1} = line${k} * p.from${k} + band${k}[term${k}].x;
        let share${k + 1} = share${k} * bitcast<f32>(band${k}[term${k}].y);
        ${within}
      }`,
    `value += share${bands.length} * x(line${bands.length} * p.inner + i % p.inner);`,
  );
  const spans = bands.map((_, k) => `let span${k} = band${k}[line0 % p.to${k}]; line0 /= p.to${k};`);
  const body = /* wgsl */ `
    var line0 = i / p.inner;
    ${spans.reverse().join('\n')}
    let share0 = 1f;
    var value = ${valueType('float32', width)}();
    ${loops}`;
  const parts = joined(reading('x', x, width), ...axes, { sizes: { inner: inner / width } });
  const dims = x.dims.toSpliced(first, bands.length, ...bands.map((band) => band.length));
  return generate(context, context.allocate('float32', dims), width, { ...parts, body });
}

/** The bands from an image of shape `dims`. `tables` are the inputs between the first and the shape. */
type Resampling = (context: KernelContext, dims: readonly number[], tables: GpuTensor[]) => Band[];

const averagePooling: Resampling = (context, dims) => {
  const { image, grid, kernel, strides, dilations, before } = geometryOf(context, dims);
  const countsPads = attribute(context, 'count_include_pad', 'int');
  return image.map((length, axis) =>
    range(0, grid[axis]).map((place) => {
      const sources = range(0, kernel[axis])
        .map((tap) => place * strides[axis] + tap * dilations[axis] - before[axis])
        .filter((source) => source >= 0 && source < length);
      return sources.map((source) => ({ source, weight: 1 / (countsPads ? kernel[axis] : sources.length) }));
    }),
  );
};

const resizing: Resampling = (_context, _dims, tables) =>
  [0, 2].map((k) => {
    const [sources, weights] = [tables[k], tables[k + 1]].map(numbersOf);
    const [terms, results] = tables[k].dims;
    return range(0, results).map((i) =>
      range(0, terms)
        .map((term) => ({ source: sources[term * results + i], weight: weights[term * results + i] }))
        .filter(({ weight }) => weight !== 0),
    );
  });

function kernelsOf(bandsOf: Resampling, forward: string, backward: string, tables: number): Kernels {
  return {
    [forward]: {
      hostInputs: range(1, 1 + tables),
      run: (context, [x, ...rest]) => [resample(context, x, bandsOf(context, x.dims, rest))],
    },
    [backward]: {
      hostInputs: range(1, 2 + tables),
      run(context, [dy, ...rest]) {
        const dims = numbersOf(rest[tables]);
        const bands = bandsOf(context, dims, rest).map((band, axis) => transposed(band, dims[1 + axis]));
        return [resample(context, dy, bands)];
      },
    },
  };
}

export const RESAMPLING_KERNELS: Kernels = {
  ...kernelsOf(averagePooling, nhwcAveragePool.key, nhwcAveragePoolGrad.key, 0),
  ...kernelsOf(resizing, nhwcResize.key, nhwcResizeGrad.key, 4),
};
