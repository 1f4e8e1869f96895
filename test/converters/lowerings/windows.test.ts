import { describe, expect, it } from 'vitest';
import { toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import * as reference from './reference.js';
import { at, generate, inLayout, lowerOne, runOne, sumOver, type Args, type OneOperator } from './support.js';

const SEEDS = Array.from({ length: 30 }, (_, seed) => seed + 1);
const AXES = [0, 1];

function drawWindow(random: Random, dilates: boolean) {
  const pair = (low: number, high: number) => AXES.map(() => random.int(low, high));
  const [kernel, strides, dilations] = [pair(1, 4), pair(1, 3), pair(1, dilates ? 2 : 1)];
  const extents = AXES.map((axis) => dilations[axis] * (kernel[axis] - 1) + 1);
  const dialect = random.pick(['2019', '2024'] as const);
  const padding = random.pick(['VALID', 'VALID', 'VALID', 'SAME', 'SAME_UPPER', 'SAME_LOWER']);
  const pads = [...kernel, ...kernel].map((size) => (padding === 'VALID' ? random.int(0, size - 1) : 0));
  const format = random.pick(['NCHW', 'NHWC']);
  const image = extents.map((extent) => extent + random.int(0, 6));
  const oddFirst = (padding === 'SAME_UPPER') === (dialect === '2019');
  const leading = (total: number) => (oddFirst ? Math.ceil : Math.floor)(Math.max(total, 0) / 2);
  const args: Args = { kernel_shape: kernel, strides, pads, padding, data_format: format };
  return { kernel, strides, dilations, extents, dialect, padding, pads, format, image, leading, args };
}

type Drawn = ReturnType<typeof drawWindow>;

function slidingGeometry(drawn: Drawn, round: (windows: number) => number): reference.Geometry {
  const { image, strides, extents, pads, padding, leading } = drawn;
  if (padding === 'VALID') {
    const size = AXES.map((i) => round((image[i] + pads[i] + pads[i + 2] - extents[i]) / strides[i]) + 1);
    return { ...drawn, size, before: pads };
  }
  const size = AXES.map((i) => Math.ceil(image[i] / strides[i]));
  return {
    ...drawn,
    size,
    before: AXES.map((i) => leading((size[i] - 1) * strides[i] + extents[i] - image[i])),
  };
}

function dot(a: TensorData, b: TensorData): number {
  const [left, right] = [a, b].map(toNumbers);
  return sumOver(left.length, (i) => left[i] * right[i]);
}

/** Each of these operators has `f(x) - f(0) = J x`, which checks its gradient against its values. */
async function expectDifferentiable(spec: OneOperator, y: TensorData, offset?: TensorData) {
  const dy = new Random(0).tensor(y.dims);
  const model = differentiate(writeModel(lowerOne(spec).model), { loss: 'y', wrt: ['x'] });
  const { x_grad } = await runOnStock(model, { ...spec.inputs, y_grad: dy });
  expect(dot(x_grad, spec.inputs!.x)).toBeCloseTo(dot(dy, y) - (offset ? dot(dy, offset) : 0), 2);
}

async function expectForAnySize(spec: OneOperator, format: string, expected: TensorData, bias?: TensorData) {
  const y = inLayout(expected, format);
  const open = (axis: number) => axis !== (format === 'NCHW' ? 1 : 3);
  expectClose((await runOne(spec)).y, y, `fixed sizes, ${JSON.stringify(spec.args)}`);
  expectClose((await runOne({ ...spec, open })).y, y, `open sizes, ${JSON.stringify(spec.args)}`);
  const offset =
    bias &&
    inLayout(
      generate(expected.dims, (_, c) => at(bias, c)!),
      format,
    );
  await expectDifferentiable({ ...spec, open }, y, offset);
}

describe.each(SEEDS)('seed %i', (seed) => {
  it('convolves', async () => {
    const random = new Random(seed);
    const drawn = drawWindow(random, true);
    const { dialect, format, kernel, dilations } = drawn;
    const [group, inputs, outputs] = [random.int(1, 3), random.int(1, 2), random.int(1, 2)];
    const x = random.tensor([2, group * inputs, ...drawn.image]);
    const [w, b] = [random.tensor([group * outputs, inputs, ...kernel]), random.tensor([group * outputs])];
    const depthwise = dialect === '2019' && inputs === 1 && outputs === 1;
    // The 2024 release labels a channels-last filter with the channels-first shape.
    const filter = { ...inLayout(w, format), ...(dialect === '2024' && { dims: w.dims }) };
    const spec: OneOperator = {
      type: depthwise ? 'DepthwiseConv2d' : dialect === '2019' ? 'Conv2d' : 'Conv',
      dialect,
      args: { ...drawn.args, dilations, ...(!depthwise && { group }) },
      inputs: { x: inLayout(x, format) },
      weights: { w: filter, b },
    };
    await expectForAnySize(
      spec,
      format,
      reference.convolve(x, w, b, group, slidingGeometry(drawn, Math.floor)),
      b,
    );
  });

  it('deconvolves', async () => {
    const random = new Random(seed + 1000);
    const drawn = drawWindow(random, true);
    const { dialect, format, kernel, dilations, strides, extents, image, pads, padding } = drawn;
    const group = random.int(1, 2);
    const x = random.tensor([2, group * 2, ...image]);
    const [w, b] = [random.tensor([group * 2, 3, ...kernel]), random.tensor([group * 3])];
    const full = AXES.map((i) => strides[i] * (image[i] - 1) + extents[i]);
    const extra = AXES.map(() => random.int(0, 3));
    const args: Args = { ...drawn.args, dilations, group };
    let geometry = { ...drawn, before: pads, size: AXES.map((i) => full[i] - pads[i] - pads[i + 2]) };
    if (padding !== 'VALID' && dialect === '2024') {
      const size = AXES.map((i) => Math.max(full[i] - extra[i] + 1, 1));
      geometry = { ...geometry, size, before: AXES.map((i) => drawn.leading(full[i] - size[i])) };
      args.output_shape = size;
    } else if (padding !== 'VALID' || dialect === '2024') {
      geometry.size = AXES.map((i) => geometry.size[i] + extra[i]);
      if (dialect === '2019' && seed % 2) args.output_shape = geometry.size;
      else args.output_padding = extra;
    }
    const type = dialect === '2019' ? 'ConvTranspose2d' : 'ConvTranspose';
    const spec = {
      type,
      dialect,
      args,
      inputs: { x: inLayout(x, format) },
      weights: { w: inLayout(w, format), b },
    };
    await expectForAnySize(spec, format, reference.deconvolve(x, w, b, group, geometry), b);
  });

  it.each(['MAX', 'AVG'])('pools by %s', async (mode) => {
    const random = new Random(seed + 2000);
    const drawn = drawWindow(random, false);
    const { dialect, format, image, strides } = drawn;
    const ceil_mode = random.int(0, 1);
    const geometry = slidingGeometry(drawn, ceil_mode ? Math.ceil : Math.floor);
    // A window that lies wholly in the padding is dropped.
    geometry.size = AXES.map((i) =>
      Math.min(geometry.size[i], Math.ceil((image[i] + geometry.before[i]) / strides[i])),
    );
    const x = random.tensor([2, 2, ...image], 'float32', () => random.normal(-1));
    const type = dialect === '2019' ? 'Pool2d' : 'Pool';
    const spec = {
      type,
      dialect,
      args: { ...drawn.args, mode, ceil_mode },
      inputs: { x: inLayout(x, format) },
    };
    await expectForAnySize(spec, format, reference.pool(x, mode, geometry));
  });

  it.each(['NNResize', 'BilinearResize'])('resizes by %s', async (type) => {
    const random = new Random(seed + 3000);
    const data_format = random.pick(['NCHW', 'NHWC']);
    const image = AXES.map(() => random.int(3, 14));
    const [fy, fx] = AXES.map(() => Math.fround(random.pick([0.4, 0.7, 1, 1.1, 2, 2, 3, 7])));
    const scaled = [fy, fx].map((factor, i) => Math.trunc(Math.fround(image[i] * factor)));
    const size = seed % 2 ? scaled : AXES.map(() => random.int(1, 50));
    const x = random.tensor([1, 2, ...image]);
    const args: Args = seed % 2 ? { fy, fx, data_format } : { dsize: size, data_format };
    const spec = { type, args, inputs: { x: inLayout(x, data_format) } };
    await expectForAnySize(spec, data_format, reference.resize(x, size, type === 'BilinearResize'));
  });
});

it('picks the pixels that Dragon picks, where float32 rounding decides', async () => {
  const model = writeModel(
    lowerOne({
      type: 'NNResize',
      args: { shape_like: 'like' },
      inputs: { x: generate([1, 1, 1, 1], () => 0), like: generate([1, 1, 1, 1], () => 0) },
      reads: ['x'],
      open: () => true,
    }).model,
  );
  for (const [from, to] of [
    [1, 41],
    [2, 82],
    [14, 46],
    [26, 22],
    [21, 69],
  ]) {
    const x = generate([1, 1, 1, from], (...index) => index[3]);
    const expected = reference.resize(x, [1, to], false);
    expectClose((await runOnStock(model, { x, like: expected })).y, expected);
    expectClose((await runOne({ type: 'NNResize', args: { dsize: [1, to] }, inputs: { x } })).y, expected);
  }
});

it('takes the size of a deconvolution from tensors', async () => {
  const random = new Random(1);
  const [x, w, b] = [random.tensor([1, 2, 3, 3]), random.tensor([2, 1, 2, 2]), random.tensor([1])];
  const side = { type: 'int64', dims: [], data: BigInt64Array.of(9n) } as const;
  const args = { kernel_shape: [2], strides: [2], padding: 'SAME', output_shape_desc: ['side', 'side'] };
  const { y } = await runOne({
    type: 'ConvTranspose2d',
    args,
    inputs: { x, side },
    weights: { w, b },
    reads: ['x', 'w', 'b'],
  });
  const geometry = { kernel: [2, 2], strides: [2, 2], dilations: [1, 1], before: [0, 0], size: [9, 9] };
  expectClose(y, reference.deconvolve(x, w, b, 1, geometry));
});
