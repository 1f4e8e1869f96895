/** Convolutions with the channels last, and both their gradients, as matrix multiplications that gather in place. */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { nhwcConv, nhwcConvTranspose, nhwcConvWeightGrad } from '../../../definitions/step/products.js';
import {
  attribute,
  check,
  numbersOf,
  reshaped,
  type Kernel,
  type KernelContext,
  type Kernels,
} from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { geometryOf, windowing, type Geometry } from '../../shaders/window.js';
import { depthwise, depthwiseWeightGradient } from './depthwise.js';
import { packedFilters, roundedToQuads, type Channels } from './filters.js';
import { multiplyMatrices, type Matrices } from './matrices.js';
import { multiply, type Factor } from './tiled-product.js';

interface Convolution extends Geometry, Channels {
  /** The shapes of the tensors on either side of it. */
  imageDims: readonly number[];
  gridDims: readonly number[];
  taps: number;
  form: 'pointwise' | 'depthwise' | 'general';
}

function convolutionOf(context: KernelContext, imageDims: readonly number[], filters: number): Convolution {
  const geometry = geometryOf(context, imageDims);
  const { batch, image, grid, kernel, strides } = geometry;
  const groups = attribute(context, 'group', 'int');
  const [inputs, outputs, taps] = [imageDims.at(-1)! / groups, filters / groups, elementCount(kernel)];
  let form: Convolution['form'] = 'general';
  if (inputs === 1 && outputs === 1) form = 'depthwise';
  else if (groups * taps * elementCount(strides) === 1 && `${image}` === `${grid}`) form = 'pointwise';
  return { ...geometry, groups, inputs, outputs, taps, form, imageDims, gridDims: [batch, ...grid, filters] };
}

function checkShape(name: string, { dims }: GpuTensor, expected: readonly number[]): void {
  check(`${dims}` === `${expected}`, `${name} must have shape [${expected}], not [${dims}].`);
}

function weightDims({ groups, inputs, outputs, kernel }: Convolution): number[] {
  return [groups * outputs, inputs, ...kernel];
}

function settings(convolution: Convolution, more?: Record<string, readonly number[]>): Parts {
  const { groups, inputs, outputs } = convolution;
  const sizes = {
    groups,
    inputs,
    outputs,
    padded_inputs: roundedToQuads(inputs),
    padded: roundedToQuads(outputs),
  };
  return joined(windowing(convolution, more), { sizes });
}

/** Each pixel, or each filter, as a row. */
function matrixOf(tensor: GpuTensor, columns: number, contiguous: Matrices['contiguous']): Matrices {
  return { tensor: reshaped(tensor, [elementCount(tensor.dims) / columns, columns]), contiguous };
}

/** The `channels` of one `group`, at the pixel of a `map` that lies `shift` from where each line's window starts. */
function gathering(
  tensor: GpuTensor,
  count: number,
  channels: string,
  map: string,
  locate: Factor['locate'],
): Factor {
  return {
    tensor,
    contiguous: 'depth',
    aligned: count % 4 === 0,
    locate,
    enter: (id) => /* wgsl */ `
      let inside${id} = lies_in(pixel${id}.point + shift, ${map});
      let source${id} = select(0, number_of(pixel${id}.sample, pixel${id}.point + shift, ${map}), inside${id});
      let base${id} = (source${id} * p.groups + batch % p.groups) * ${channels};`,
    address: (id, k) => `base${id} + ${k}`,
    valid: (id) => `inside${id}`,
  };
}

/** Where the packed filters hold the first output of a tap's input. */
function filterAt(input: string): string {
  return `((tap * p.inputs + ${input}) * p.groups + batch % p.groups) * p.padded`;
}

const forward: Kernel = (context, [x, w, addend]) => {
  const convolution = convolutionOf(context, x.dims, w.dims[0]);
  const { form, groups, inputs, outputs, gridDims: dims } = convolution;
  checkShape('For these channels, the weights', w, weightDims(convolution));
  if (form === 'depthwise') return [depthwise(context, convolution, 'forward', [x, w, addend], dims)];
  if (form === 'pointwise')
    return [
      multiplyMatrices(context, matrixOf(x, inputs, 'depth'), matrixOf(w, inputs, 'depth'), dims, addend),
    ];
  const left = gathering(
    x,
    inputs,
    'p.inputs',
    'image()',
    (id) => `var pixel${id} = pixel_at(line${id}, grid()); pixel${id}.point = corner_of(pixel${id}.point);`,
  );
  const right: Factor = {
    tensor: packedFilters(context, w, convolution),
    contiguous: 'lines',
    aligned: true,
    address: (id, k) => `${filterAt(k)} + line${id}`,
  };
  const locate = 'let at = (row * p.groups + batch) * p.outputs + column; let lanes = p.outputs - column;';
  const product = {
    ...{
      batches: groups,
      rows: elementCount(dims.slice(0, -1)),
      columns: outputs,
      depth: inputs,
      left,
      right,
    },
    taps: { count: convolution.taps, start: 'let shift = reach_of(tap);' },
    result: { dims, locate, spacing: outputs % 4 === 0 ? undefined : 1 },
    parts: settings(convolution),
  };
  return [multiply(context, product, addend)];
};

/** Pixels that are a whole number of strides apart are read by the same taps. Each such phase is a product of its own. */
const transposed: Kernel = (context, [x, w, shape, addend]) => {
  const dims = numbersOf(shape);
  const convolution = convolutionOf(context, dims, w.dims[0]);
  const { form, batch, image, strides, groups, inputs, outputs } = convolution;
  checkShape('With its channels last, the input', x, convolution.gridDims);
  if (form === 'depthwise') return [depthwise(context, convolution, 'transposed', [x, w, addend], dims)];
  if (form === 'pointwise')
    return [
      multiplyMatrices(context, matrixOf(x, outputs, 'depth'), matrixOf(w, inputs, 'lines'), dims, addend),
    ];
  const coarse = image.map((length, axis) => Math.ceil(length / strides[axis]));
  const left = gathering(
    x,
    outputs,
    'p.outputs',
    'grid()',
    (id) => `let pixel${id} = pixel_at(line${id}, coarse());`,
  );
  const right: Factor = {
    tensor: packedFilters(context, w, convolution),
    contiguous: 'depth',
    aligned: true,
    enter: (id) => `let base${id} = ${filterAt(`line${id}`)};`,
    address: (id, k) => `base${id} + ${k}`,
  };
  const phase = 'pixel_at(batch / p.groups, STRIDES).point';
  const start = /* wgsl */ `
    let distance = ${phase} + before() - reach_of(tap);
    let shift = distance / STRIDES;
    if (any(shift * STRIDES != distance)) { continue; }`;
  const locate = /* wgsl */ `
    let pixel = pixel_at(row, coarse());
    let point = pixel.point * STRIDES + ${phase};
    let at = (number_of(pixel.sample, point, image()) * p.groups + batch % p.groups) * p.inputs + column;
    let lanes = select(0, p.inputs - column, lies_in(point, image()));`;
  const phases = elementCount(strides);
  const product = {
    ...{
      batches: phases * groups,
      rows: batch * elementCount(coarse),
      columns: inputs,
      depth: outputs,
      left,
      right,
    },
    taps: { count: convolution.taps, start },
    result: { dims, locate, spacing: inputs % 4 === 0 ? undefined : 1 },
    parts: settings(convolution, { coarse }),
  };
  return [multiply(context, product, addend)];
};

/** The depth is every place of the window in the whole batch, and a column is one channel under one tap. */
const weightGradient: Kernel = (context, [dy, x]) => {
  const convolution = convolutionOf(context, x.dims, dy.dims.at(-1)!);
  const { form, groups, inputs, outputs, taps, gridDims } = convolution;
  const dims = weightDims(convolution);
  checkShape('With its channels last, the gradient', dy, gridDims);
  if (form === 'depthwise') return [depthwiseWeightGradient(context, convolution, dy, x, dims)];
  if (form === 'pointwise')
    return [multiplyMatrices(context, matrixOf(dy, outputs, 'lines'), matrixOf(x, inputs, 'lines'), dims)];
  const left: Factor = {
    tensor: dy,
    contiguous: 'lines',
    aligned: outputs % 4 === 0,
    address: (id, k) => `(${k} * p.groups + batch) * p.outputs + line${id}`,
  };
  const point = (id: string): string => `place.point * STRIDES + shift${id}`;
  const inside = (id: string): string => `lies_in(${point(id)}, image())`;
  const right: Factor = {
    tensor: x,
    contiguous: 'lines',
    aligned: inputs % 4 === 0,
    locate: (id) => /* wgsl */ `
      let shift${id} = reach_of(line${id} / p.padded_inputs) - before();
      let channel${id} = batch * p.inputs + line${id} % p.padded_inputs;`,
    address: (id) =>
      `select(0, number_of(place.sample, ${point(id)}, image()), ${inside(id)}) * p.groups * p.inputs + channel${id}`,
    valid: inside,
  };
  const locate = /* wgsl */ `
    let channel = column % p.padded_inputs;
    let at = ((batch * p.outputs + row) * p.inputs + channel) * TAPS + column / p.padded_inputs;
    let lanes = p.inputs - channel;`;
  const product = {
    ...{ batches: groups, rows: outputs, columns: taps * roundedToQuads(inputs), left, right },
    depth: elementCount(gridDims.slice(0, -1)),
    cursor: { start: 'var place = pixel_at(first, grid());', advance: 'place = pixel_after(place, grid());' },
    result: { dims, locate, spacing: taps },
    parts: settings(convolution),
  };
  return [multiply(context, product)];
};

export const CONVOLUTION_KERNELS: Kernels = {
  [nhwcConv.key]: { run: forward },
  [nhwcConvTranspose.key]: { run: transposed, hostInputs: [2] },
  [nhwcConvWeightGrad.key]: { run: weightGradient },
};
