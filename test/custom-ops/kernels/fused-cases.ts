// Seeded nodes for the ops of the Trainer's fused step.
import { conv2d, conv2dInputGrad, conv2dWeightGrad } from '../../../custom-ops/definitions/convolution.js';
import {
  syncBatchNormReluMaxPool,
  syncBatchNormReluMaxPoolGrad,
} from '../../../custom-ops/definitions/pooled-batch-norm.js';
import { averagePool2dGrad, maxPool2dGrad } from '../../../custom-ops/definitions/pooling.js';
import { reluGrad, syncBatchNormRelu, syncBatchNormReluGrad } from '../../../custom-ops/definitions/relu.js';
import { adamUpdate, momentumUpdate, rmsPropUpdate } from '../../../custom-ops/definitions/updates.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { Random } from '../../support/random.js';
import { batchNorm, type KernelCase } from './cases.js';
import { runFunction } from './run.js';

export interface Geometry {
  x: number[];
  kernel: number[];
  strides?: number[];
  dilations?: number[];
  pads?: number[];
  filters?: number;
  group?: number;
}

function windowOf({ x, kernel, strides = [1, 1], dilations = [1, 1], pads = [0, 0, 0, 0] }: Geometry) {
  const places = (axis) =>
    Math.floor(
      (x[axis + 2] + pads[axis] + pads[axis + 2] - dilations[axis] * (kernel[axis] - 1) - 1) / strides[axis],
    ) + 1;
  return { attributes: { strides, dilations, pads }, grid: [places(0), places(1)] };
}

/** The image is at least as large as the window, and each pad is smaller than the kernel. */
export function randomGeometry(random: Random): Geometry {
  const pair = (most) => [random.int(1, most), random.int(1, most)];
  const [kernel, strides, dilations, group] = [pair(4), pair(3), pair(2), random.pick([1, 1, 2, 3])];
  const space = kernel.map((size, axis) => dilations[axis] * (size - 1) + random.int(1, 24));
  const pads = [...kernel, ...kernel].map((size) => random.int(0, size - 1));
  const [channels, filters] = pair(40).map((count) => count * group);
  return { x: [random.int(1, 5), channels, ...space], kernel, strides, dilations, pads, filters, group };
}

export function convolutionCases(random: Random, geometry: Geometry): KernelCase[] {
  const { x: dims, kernel, filters, group = 1 } = geometry;
  const { attributes: window, grid } = windowOf(geometry);
  const attributes = { ...window, group };
  const [x, w, bias, dy] = [
    dims,
    [filters, dims[1] / group, ...kernel],
    [filters],
    [dims[0], filters, ...grid],
  ].map((shape) => random.tensor(shape));
  return [
    { op: conv2d, inputs: { x, w, bias }, attributes },
    { op: conv2dInputGrad, inputs: { dy, x, w }, attributes },
    { op: conv2dWeightGrad, inputs: { dy, x, w }, attributes },
  ];
}

/** The few distinct values make ties. */
export function poolingCases(random: Random, geometry: Geometry): KernelCase[] {
  const { attributes: window, grid } = windowOf(geometry);
  const attributes = { ...window, kernel_shape: geometry.kernel };
  const x = random.tensor(geometry.x, 'float32', () => random.int(-6, 2));
  const dy = random.tensor([...geometry.x.slice(0, 2), ...grid]);
  return [
    { op: maxPool2dGrad, inputs: { dy, x }, attributes },
    { op: averagePool2dGrad, inputs: { dy, x }, attributes: { ...attributes, count_include_pad: 0 } },
    { op: averagePool2dGrad, inputs: { dy, x }, attributes: { ...attributes, count_include_pad: 1 } },
  ];
}

/** The scales have both signs, and one is 0. The gradient reads what the forward function gave. */
export async function pooledBatchNormCases(random: Random, geometry: Geometry): Promise<KernelCase[]> {
  const [
    {
      inputs: { dy, x },
      attributes: window,
    },
  ] = poolingCases(random, geometry);
  const [norm] = batchNorm.make(random, geometry.x, 1, 0);
  const { scale } = norm.inputs;
  scale.data[1] = 0;
  const attributes = { ...norm.attributes, ...window };
  const forward = { op: syncBatchNormReluMaxPool, inputs: { ...norm.inputs, x }, attributes };
  const { y, statistics, picked } = await runFunction(forward);
  return [
    forward,
    { op: syncBatchNormReluMaxPoolGrad, inputs: { dy, x, scale, statistics, y, picked }, attributes },
  ];
}

export function reluCases(random: Random, dims: number[], axis: number): KernelCase[] {
  const [forward, gradient] = batchNorm.make(random, dims, axis, 0);
  const y = random.tensor(dims, 'float32', () => Math.max(random.normal(), 0));
  return [
    { ...forward, op: syncBatchNormRelu },
    { ...gradient, op: syncBatchNormReluGrad, inputs: { ...gradient.inputs, y } },
    { op: reluGrad, inputs: { dy: gradient.inputs.dy, y }, attributes: {} },
  ];
}

export function updateCases(random: Random, dims: number[]): KernelCase[] {
  const [rate, correction] = [0.3, 0.7].map((value) => tensorOf('float32', [], [value]));
  const [weight, gradient, slot] = [dims, dims, dims].map((shape) => random.tensor(shape));
  const mean_square = random.tensor(dims, 'float32', () => random.uniform());
  const operands = { weight, gradient, rate, correction };
  const settings = {
    decay: 0.1,
    decoupled_decay: 0.2,
    momentum: 0.8,
    mean_share: 0.1,
    square_share: 0.05,
    epsilon: 0.01,
  };
  return [
    { op: momentumUpdate, inputs: { ...operands, history: slot }, attributes: { ...settings, nesterov: 0 } },
    { op: momentumUpdate, inputs: { ...operands, history: slot }, attributes: { ...settings, nesterov: 1 } },
    { op: rmsPropUpdate, inputs: { ...operands, mean_square }, attributes: settings },
    { op: adamUpdate, inputs: { ...operands, mean: slot, mean_square }, attributes: settings },
  ];
}
