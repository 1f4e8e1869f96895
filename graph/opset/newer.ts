import { attribute, requiredAttribute, type AttributeInputs } from '../attributes.js';
import type { Node, Value } from '../model.js';
import type { Match, Results } from '../rewrite/rule.js';
import { range } from '../shapes/dims.js';
import { since, tooNew, type Upgrade } from './versions.js';

function groupNormalization({ g, node, inputs: [x, scale, bias] }: Match, version: number): Results {
  const groups = requiredAttribute(node, 'num_groups', 'int');
  const view = (value: Value, parts: Value | number): Value => g.reshape(value, [0, parts, -1]);
  const epsilon = attribute(node, 'epsilon', 'float');
  const neutral = [1, 0].map((value) => g.vector(range(0, groups).fill(value), x.type));
  const normal = g.op('InstanceNormalization', [view(x, groups), ...neutral], { epsilon });
  // The parameters are per group until opset 20, and per channel after it.
  const parts =
    version > 20 ? g.reshape(normal, [g.shape(x, 0, 2), g.reduce('ReduceProd', g.shape(x, 2))]) : normal;
  return g.reshape(g.add(g.mul(parts, g.unsqueeze(scale, [1])), g.unsqueeze(bias, [1])), g.shape(x));
}

function gelu({ g, node, inputs: [x] }: Match): Results {
  const gate =
    attribute(node, 'approximate', 'string') === 'tanh'
      ? g.tanh(g.mul(g.add(x, g.mul(g.pow(x, 3), 0.044715)), Math.sqrt(2 / Math.PI)))
      : g.op('Erf', [g.div(x, Math.SQRT2)]);
  return g.mul(g.mul(x, g.add(gate, 1)), 0.5);
}

function rmsNormalization({ g, node, inputs: [given, scale] }: Match): Results {
  const x = given.type === 'float16' ? g.cast(given, 'float32') : given;
  const axis = attribute(node, 'axis', 'int', -1);
  const rows = g.op('Flatten', [x], { axis });
  const root = g.sqrt(g.add(g.mean(g.mul(rows, rows), [1], true), attribute(node, 'epsilon', 'float', 1e-5)));
  return g.mul(g.cast(g.reshape(g.div(rows, root), g.shape(x)), scale.type), scale);
}

/** Keeps a node unless it uses something that came after opset 18. */
function unless(isNew: (node: Node) => boolean | undefined, changes?: AttributeInputs): Upgrade['replace'] {
  return (match, version) =>
    isNew(match.node) ? tooNew(match, version) : match.emit(match.node.opType, match.inputs, changes);
}

/**
 * Rounding up drops a last window that starts beyond the data, but only from opset 22 does shape inference know it.
 * Rounding down over longer end pads gives the same windows, where those pads are legal and are not averaged in.
 */
function ceilModeAsPads(node: Node): AttributeInputs {
  const kernel = requiredAttribute(node, 'kernel_shape', 'ints');
  const list = (name: string, index: number): number | undefined => attribute(node, name, 'ints')?.[index];
  const pads = [...kernel, ...kernel].map((size, i) => {
    const axis = i - kernel.length;
    const pad = list('pads', i) ?? 0;
    return axis < 0
      ? pad
      : Math.min(pad + (list('strides', axis) ?? 1) - 1, (size - 1) * (list('dilations', axis) ?? 1));
  });
  const explicit = attribute(node, 'auto_pad', 'string', 'NOTSET') === 'NOTSET';
  const legal = pads.every((pad, i) => pad < kernel[i % kernel.length]);
  const averaged =
    attribute(node, 'count_include_pad', 'int') && attribute(node, 'pads', 'ints')?.some(Boolean);
  return explicit && legal && !averaged ? { pads, ceil_mode: undefined, count_include_pad: undefined } : {};
}

function pool(match: Match, version: number): Results {
  const { node, inputs, emit } = match;
  const changes = attribute(node, 'ceil_mode', 'int') ? ceilModeAsPads(node) : {};
  if (node.opType === 'MaxPool') return emit('MaxPool', inputs, changes);
  if (attribute(node, 'dilations', 'ints')?.some((step) => step !== 1)) tooNew(match, version);
  return emit('AveragePool', inputs, { ...changes, dilations: undefined });
}

/** What came, or was mended, after opset 18. */
export const NEWER: readonly Upgrade[] = [
  since(18, 'GroupNormalization', groupNormalization),
  since(
    19,
    'Cast CastLike',
    unless(() => false, { saturate: undefined, round_mode: undefined }),
  ),
  since(10, 'AveragePool MaxPool', pool),
  since(
    19,
    'Resize',
    unless((node) => attribute(node, 'coordinate_transformation_mode', 'string') === 'half_pixel_symmetric'),
  ),
  since(
    19,
    'DequantizeLinear QuantizeLinear',
    unless((node) => Object.keys(node.attributes).some((name) => name !== 'axis')),
  ),
  since(19, 'Pad', (match, version) =>
    attribute(match.node, 'mode', 'string') === 'wrap' ? tooNew(match, version) : undefined,
  ),
  since(19, 'AffineGrid Attention DeformConv ImageDecoder RotaryEmbedding TensorScatter', tooNew),
  since(20, 'DFT GridSample', tooNew),
  since(20, 'Gelu', gelu),
  since(23, 'RMSNormalization', rmsNormalization),
  since(24, 'Swish', ({ g, node, inputs: [x] }) =>
    g.mul(x, g.sigmoid(g.mul(x, attribute(node, 'alpha', 'float', 1)))),
  ),
];
