// Which convolutions and pools our kernels take, and take faster than standard nodes do.
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Node } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { windowOf } from '../../autodiff/window.js';

/** A kernel's vectors run along the channels that it writes, so it needs some. These were found by timing. */
const LEAST_CHANNELS = { forward: 4, inputGradient: 8, pool: 4 };

/** The kernels refuse a larger size, stride, dilation or pad. */
const LARGEST_SETTING = 2 ** 14;

type WindowArguments = Record<'strides' | 'dilations' | 'pads' | 'kernel_shape', readonly number[]>;

/** Undefined where they depend on a size that is open. */
function fixedPads(g: GraphBuilder, node: Node, kernel: readonly number[]): readonly number[] | undefined {
  const mode = attribute(node, 'auto_pad', 'string', 'NOTSET');
  if (!mode.startsWith('SAME')) return (mode !== 'VALID' && attribute(node, 'pads', 'ints')) || [0, 0, 0, 0];
  if (node.opType === 'ConvTranspose') return undefined;
  const { before, after } = windowOf(g, node, kernel, g.value(node.inputs[0]), g.value(node.outputs[0]));
  const pads = [...before, ...after];
  return pads.every((pad): pad is number => typeof pad === 'number' && pad >= 0) ? pads : undefined;
}

function windowArguments(
  g: GraphBuilder,
  node: Node,
  kernel?: readonly number[],
): WindowArguments | undefined {
  const pads =
    g.value(node.inputs[0]).type === 'float32' && kernel?.length === 2 && fixedPads(g, node, kernel);
  if (!pads) return undefined;
  const [strides, dilations] = ['strides', 'dilations'].map((name) => attribute(node, name, 'ints', [1, 1]));
  const lists = { kernel_shape: kernel, strides, dilations, pads };
  return Math.max(...Object.values(lists).flat()) <= LARGEST_SETTING ? lists : undefined;
}

export function poolArguments(g: GraphBuilder, node: Node): WindowArguments | undefined {
  const channels = g.value(node.inputs[0]).dims?.[1];
  if (typeof channels === 'number' && channels < LEAST_CHANNELS.pool) return undefined;
  if (attribute(node, 'ceil_mode', 'int') || node.outputs[1]) return undefined;
  return windowArguments(g, node, attribute(node, 'kernel_shape', 'ints'));
}

/** The attributes for our convolution ops, and which of them to use besides the weight gradient. */
export interface ConvolutionPlan {
  attributes: WindowArguments & { group: number };
  forward: boolean;
  inputGradient: boolean;
}

/** For a ConvTranspose, that of the Conv which it is the transpose of. */
export function planConvolution(g: GraphBuilder, node: Node): ConvolutionPlan | undefined {
  const { dims } = g.value(node.inputs[1]);
  if (!isStatic(dims) || dims.includes(0) || 'output_shape' in node.attributes) return undefined;
  const window = windowArguments(g, node, dims.slice(2));
  if (!window) return undefined;
  if (attribute(node, 'output_padding', 'ints')?.some((pad, axis) => pad >= window.strides[axis]))
    return undefined;
  const group = attribute(node, 'group', 'int', 1);
  // onnxruntime takes a pointwise convolution as the plain matrix product that it is.
  if (group === 1 && [...window.kernel_shape, ...window.strides].every((size) => size === 1))
    return undefined;
  return {
    attributes: { ...window, group },
    forward: dims[0] / group >= LEAST_CHANNELS.forward,
    inputGradient: dims[1] >= LEAST_CHANNELS.inputGradient,
  };
}
