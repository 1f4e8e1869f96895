import { attribute } from '../../graph/attributes.js';
import type { Node, Value } from '../../graph/model.js';
import { isStatic } from '../../graph/shapes/dims.js';

/** Convolution kernels spend a vector on the channels of a group, so a group with few of them wastes it. */
const LEAST_VECTOR_CHANNELS = 8;

/** The kernels refuse a larger size, stride, dilation or pad. */
const LARGEST_SETTING = 2 ** 14;

type WindowArguments = Record<'strides' | 'dilations' | 'pads' | 'kernel_shape', readonly number[]>;

/** Undefined for a window that our kernels do not take. */
function windowArguments(node: Node, x: Value, kernel?: readonly number[]): WindowArguments | undefined {
  const padding = attribute(node, 'auto_pad', 'string', 'NOTSET');
  if (x.type !== 'float32' || kernel?.length !== 2 || padding.startsWith('SAME')) return undefined;
  const lists = {
    kernel_shape: kernel,
    strides: attribute(node, 'strides', 'ints', [1, 1]),
    dilations: attribute(node, 'dilations', 'ints', [1, 1]),
    pads: (padding !== 'VALID' && attribute(node, 'pads', 'ints')) || [0, 0, 0, 0],
  };
  return Math.max(...Object.values(lists).flat()) <= LARGEST_SETTING ? lists : undefined;
}

export function maxPoolArguments(node: Node, x: Value): WindowArguments | undefined {
  if (attribute(node, 'ceil_mode', 'int') || node.outputs[1]) return undefined;
  return windowArguments(node, x, attribute(node, 'kernel_shape', 'ints'));
}

/** The attributes for our convolution ops, and which of them are faster than standard nodes. */
export interface ConvolutionPlan {
  attributes: WindowArguments & { group: number };
  forward: boolean;
  inputGradient: boolean;
  weightGradient: boolean;
}

export function planConvolution(node: Node, x: Value, { dims }: Value): ConvolutionPlan | undefined {
  if (!isStatic(dims) || dims.includes(0)) return undefined;
  const window = windowArguments(node, x, dims.slice(2));
  if (!window) return undefined;
  const group = attribute(node, 'group', 'int', 1);
  const [outputs, inputs] = [dims[0] / group, dims[1]];
  return {
    attributes: { ...window, group },
    forward: outputs >= LEAST_VECTOR_CHANNELS,
    inputGradient: inputs >= LEAST_VECTOR_CHANNELS,
    weightGradient: true,
  };
}
