// The layers that all parts are made of, with their weights named as torch-style modules name them.
import type { Feature, Scope } from './scope.js';

const EPSILON = 1e-5;
const GROUPS = 32;

function scaleAndBias(s: Scope, { channels }: Feature): string[] {
  return ['weight', 'bias'].map((key) => s.weight(key, [channels]));
}

function batchNorm(s: Scope, x: Feature, type: string, args: Record<string, number>): Feature {
  const learnt = scaleAndBias(s, x);
  const statistics = ['running_mean', 'running_var'].map((key) => s.frozen().weight(key, [x.channels]));
  return s.apply(type, x, { axis: 1, ...args }, [...learnt, ...statistics]);
}

/** Over the last axis. */
export function layerNorm(s: Scope, x: Feature): Feature {
  return s.apply('LayerNorm', x, { axis: -1, epsilon: EPSILON }, scaleAndBias(s, x));
}

export const NORMS = {
  '': (_, x) => x,
  BN: (s, x, epsilon) => batchNorm(s, x, 'BatchNorm', { epsilon }),
  SyncBN: (s, x, epsilon) => batchNorm(s, x, 'SyncBatchNorm', { epsilon }),
  FrozenBN: (s, x, epsilon) => batchNorm(s.frozen(), x, 'BatchNorm', { epsilon, use_stats: 1 }),
  Affine: (s, x, epsilon) => batchNorm(s, x, 'BatchNorm', { epsilon, use_stats: 1 }),
  GN: (s, x, epsilon) => s.apply('GroupNorm', x, { axis: 1, group: GROUPS, epsilon }, scaleAndBias(s, x)),
  LN: (s, x) => transpose(s, layerNorm(s, transpose(s, x, [0, 2, 3, 1])), [0, 3, 1, 2]),
} satisfies Record<string, (s: Scope, x: Feature, epsilon: number) => Feature>;

export const ACTIVATIONS = {
  '': undefined,
  ReLU: ['Relu', {}],
  ReLU6: ['Relu', { max_value: 6 }],
  LeakyReLU: ['Relu', { alpha: 0.01 }],
  ELU: ['Elu', {}],
  SELU: ['Selu', {}],
  GELU: ['Gelu', {}],
  SiLU: ['Silu', {}],
  Hardswish: ['HardSwish', {}],
  Hardsigmoid: ['HardSigmoid', { alpha: 1 / 6, beta: 0.5 }],
  Sigmoid: ['Sigmoid', {}],
  Tanh: ['Tanh', {}],
} as const;

export type Norm = keyof typeof NORMS;
export type Activation = keyof typeof ACTIVATIONS;

export function normalize(s: Scope, x: Feature, norm: Norm, epsilon: number = EPSILON): Feature {
  return NORMS[norm](s, x, epsilon);
}

export function activate(s: Scope, x: Feature, activation: Activation): Feature {
  const found = ACTIVATIONS[activation];
  return found ? s.apply(found[0], x, found[1]) : x;
}

export interface ConvOptions {
  stride?: number;
  /** Half the kernel by default. */
  pad?: number;
  dilation?: number;
  groups?: number;
  bias?: boolean;
}

export function conv(
  s: Scope,
  x: Feature,
  channels: number,
  kernel: number,
  { stride = 1, pad = kernel >> 1, dilation = 1, groups: group = 1, bias = true }: ConvOptions = {},
): Feature {
  const weights = [s.weight('weight', [channels, x.channels / group, kernel, kernel])];
  if (bias) weights.push(s.weight('bias', [channels]));
  const window = { kernel_shape: [kernel, kernel], strides: [stride], pads: [pad], dilations: [dilation] };
  return { ...s.apply('Conv', x, { ...window, group }, weights), channels };
}

export interface BlockStyle {
  /** A depthwise convolution and then a pointwise one. */
  separable?: boolean;
  norm?: Norm;
  epsilon?: number;
  activation?: Activation;
}

/** Convolution, norm and activation, as numbered children. A norm takes the place of the bias. */
export function convBlock(
  s: Scope,
  x: Feature,
  channels: number,
  kernel: number,
  { separable = false, norm = '', epsilon, activation = '', ...window }: BlockStyle & ConvOptions = {},
): Feature {
  const bias = !norm;
  const spatial = separable
    ? conv(s.at(0), x, x.channels, kernel, { ...window, groups: x.channels, bias: false })
    : conv(s.at(0), x, channels, kernel, { ...window, bias });
  const y = separable ? conv(s.at(1), spatial, channels, 1, { bias }) : spatial;
  return activate(s, normalize(s.at(separable ? 2 : 1), y, norm, epsilon), activation);
}

/** A transposed convolution that doubles both sides. */
export function upConv(s: Scope, x: Feature, channels: number): Feature {
  const weights = [s.weight('weight', [x.channels, channels, 2, 2]), s.weight('bias', [channels])];
  return { ...s.apply('ConvTranspose', x, { kernel_shape: [2, 2], strides: [2] }, weights), channels };
}

/** Over the last axis. */
export function linear(s: Scope, x: Feature, channels: number): Feature {
  const weights = [s.weight('weight', [channels, x.channels]), s.weight('bias', [channels])];
  return { ...s.apply('Gemm', x, { transB: true }, weights), channels };
}

export function maxPool(
  s: Scope,
  x: Feature,
  kernel: number,
  stride: number,
  { pad = 0, roundUp = false }: { pad?: number; roundUp?: boolean } = {},
): Feature {
  const window = { kernel_shape: [kernel, kernel], strides: [stride], pads: [pad] };
  return s.apply('Pool', x, { ...window, mode: 'MAX', ceil_mode: roundUp });
}

export function add(s: Scope, x: Feature, y: Feature): Feature {
  return s.apply('Add', x, {}, [y.name]);
}

/** A 0 copies the size at its place, and a -1 takes what is left. */
export function reshape(s: Scope, x: Feature, dims: readonly number[]): Feature {
  return s.apply('Reshape', x, { dims });
}

export function transpose(s: Scope, x: Feature, perm: readonly number[]): Feature {
  return s.apply('Transpose', x, { perm });
}

export function concat(s: Scope, [first, ...rest]: readonly Feature[], axis: number): Feature {
  return s.apply('Concat', first, { axis }, namesOf(rest));
}

export function namesOf(features: readonly Feature[]): string[] {
  return features.map(({ name }) => name);
}
