import { attribute, requiredAttribute, type AttributeInputs } from '../attributes.js';
import type { Node, Value } from '../model.js';
import type { Match, Results } from '../rewrite/rule.js';
import { isStatic, range } from '../shapes/dims.js';
import { attention, rotaryEmbedding } from './decompositions/attention.js';
import { affineGrid, sampleGrid, spatialRank } from './decompositions/grid.js';
import { gelu, rmsNormalization, swish } from './decompositions/layers.js';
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

/** Opset 20 renamed the modes, and allowed any rank. */
function gridSample({ g, node, inputs: [x, grid], emit }: Match): Results {
  if (spatialRank(node, x, grid) !== 2) return sampleGrid(g, node, x, grid);
  const mode = attribute(node, 'mode', 'string', 'linear');
  return emit('GridSample', [x, grid], { mode: mode === 'nearest' ? mode : `bi${mode}` });
}

/** Padding by wrapping round is a gather along each axis. */
function wrappingPad(match: Match, version: number): Results | undefined {
  const {
    g,
    node,
    inputs: [x, pads, , given],
  } = match;
  if (attribute(node, 'mode', 'string') !== 'wrap') return undefined;
  const axes = given ? g.contentsOf(given) : x.dims && range(0, x.dims.length);
  if (!isStatic(axes)) return tooNew(match, version);
  return axes.reduce((padded, axis, i) => {
    const [before, after] = [i, i + axes.length].map((place) => g.gather(pads, place));
    if ([before, after].every((amount) => g.contentsOf(amount)?.[0] === 0)) return padded;
    const size = g.dim(x, axis);
    return g.gather(padded, g.mod(g.sub(g.iota(g.add(size, g.add(before, after))), before), size), axis);
  }, x);
}

/** Blocks, and types that the zero point does not give, came after opset 18. */
function quantizesAnew(node: Node): boolean {
  return ['block_size', 'output_dtype', 'precision'].some((name) => attribute(node, name, 'int'));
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
    unless(quantizesAnew, {
      block_size: undefined,
      output_dtype: undefined,
      precision: undefined,
      saturate: undefined,
    }),
  ),
  since(19, 'Pad', wrappingPad),
  since(19, 'BitCast CumProd DeformConv ImageDecoder TensorScatter', tooNew),
  since(20, 'AffineGrid', affineGrid),
  since(20, 'DFT', tooNew),
  since(20, 'GridSample', gridSample),
  since(20, 'Gelu', ({ g, node, inputs: [x] }) =>
    gelu(g, x, attribute(node, 'approximate', 'string') === 'tanh'),
  ),
  since(23, 'Attention', attention),
  since(23, 'RMSNormalization', ({ g, node, inputs: [x, scale] }) => rmsNormalization(g, node, x, scale)),
  since(23, 'RotaryEmbedding', rotaryEmbedding),
  since(24, 'Swish', ({ g, node, inputs: [x] }) => swish(g, x, attribute(node, 'alpha', 'float', 1))),
];
