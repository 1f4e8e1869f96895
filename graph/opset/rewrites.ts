import { attribute, describeNode, requiredAttribute, type AttributeInputs } from '../attributes.js';
import type { GraphBuilder } from '../builder.js';
import { InputError } from '../errors.js';
import { OPSET, type Node, type Value } from '../model.js';
import { range } from '../shapes/dims.js';

/** A node of another opset, on its way to opset 18. */
export interface Source {
  g: GraphBuilder;
  node: Node;
  version: number;
  /** Undefined where an optional input is absent. */
  inputs: readonly Value[];
  /** Adds the node that gives the original's outputs. It keeps the attributes that `changes` does not name. */
  emit: (opType: string, inputs: readonly (Value | undefined)[], changes?: AttributeInputs) => void;
  /** Gives the original's one output as a value built from other nodes. */
  become: (result: Value) => void;
}

export interface Rewrite {
  opTypes: string;
  /** The first and last version to which it applies. */
  versions: readonly [number, number];
  apply: (source: Source) => void;
}

function listOf({ g, node }: Source, name: string): Value | undefined {
  const list = attribute(node, name, 'ints');
  return list && g.ints(list);
}

function scalarOf({ g, node, inputs }: Source, name: string): Value | undefined {
  const value = attribute(node, name, 'float');
  return value === undefined ? undefined : g.scalar(value, inputs[0].type);
}

function axesToInput(source: Source): void {
  source.emit(source.node.opType, [source.inputs[0], listOf(source, 'axes')], { axes: undefined });
}

/** Before opset 13 these span every axis from `axis` on. */
function softmaxOverTrailingAxes({ g, node, inputs: [x], emit, become }: Source): void {
  const axis = attribute(node, 'axis', 'int', 1);
  if (axis === -1 || axis + 1 === x.dims?.length) return emit(node.opType, [x], { axis: -1 });
  become(g.reshape(g.op(node.opType, [g.op('Flatten', [x], { axis })]), g.shape(x)));
}

function resizeByScales({ g, node, inputs: [x, scales], emit }: Source): void {
  const known = g.constantOf(scales)?.data as Float32Array | undefined;
  // Opset 10 leaves the rounding open. onnxruntime rounds down to enlarge and up to shrink.
  const shrinks =
    attribute(node, 'mode', 'string', 'nearest') === 'nearest' && known?.some((scale) => scale < 1);
  if (shrinks && known?.some((scale) => scale > 1)) {
    throw new InputError(
      `${describeNode(node)} both shrinks and enlarges. Export the model with opset 11 or later.`,
    );
  }
  emit('Resize', [x, undefined, scales], {
    coordinate_transformation_mode: 'asymmetric',
    nearest_mode: shrinks ? 'ceil' : 'floor',
  });
}

function groupNormalization({ g, node, version, inputs: [x, scale, bias], become }: Source): void {
  const groups = requiredAttribute(node, 'num_groups', 'int');
  const view = (value: Value, parts: Value | number): Value => g.reshape(value, [0, parts, -1]);
  const epsilon = attribute(node, 'epsilon', 'float');
  const neutral = [1, 0].map((value) => g.vector(range(0, groups).fill(value), x.type));
  const normal = g.op('InstanceNormalization', [view(x, groups), ...neutral], { epsilon });
  // The parameters are per group until opset 20, and per channel after it.
  const parts =
    version > 20 ? g.reshape(normal, [g.shape(x, 0, 2), g.reduce('ReduceProd', g.shape(x, 2))]) : normal;
  become(g.reshape(g.add(g.mul(parts, g.unsqueeze(scale, [1])), g.unsqueeze(bias, [1])), g.shape(x)));
}

function gelu({ g, node, inputs: [x], become }: Source): void {
  const gate =
    attribute(node, 'approximate', 'string') === 'tanh'
      ? g.tanh(g.mul(g.add(x, g.mul(g.pow(x, 3), 0.044715)), Math.sqrt(2 / Math.PI)))
      : g.op('Erf', [g.div(x, Math.SQRT2)]);
  become(g.mul(g.mul(x, g.add(gate, 1)), 0.5));
}

function rmsNormalization({ g, node, inputs: [given, scale], become }: Source): void {
  const x = given.type === 'float16' ? g.cast(given, 'float32') : given;
  const axis = attribute(node, 'axis', 'int', -1);
  const rows = g.op('Flatten', [x], { axis });
  const root = g.sqrt(g.add(g.mean(g.mul(rows, rows), [1], true), attribute(node, 'epsilon', 'float', 1e-5)));
  become(g.mul(g.cast(g.reshape(g.div(rows, root), g.shape(x)), scale.type), scale));
}

function tooNew({ node, version }: Source): never {
  throw new InputError(
    `${describeNode(node)}, as opset ${version} defines it, has no form in opset ${OPSET}. Export the model with opset ${OPSET}.`,
  );
}

/** Keeps a node unless it uses something that came after opset 18. */
function unless(isNew: (node: Node) => boolean | undefined, changes?: AttributeInputs): Rewrite['apply'] {
  return (source) =>
    isNew(source.node) ? tooNew(source) : source.emit(source.node.opType, source.inputs, changes);
}

const until = (last: number, opTypes: string, apply: Rewrite['apply']): Rewrite => ({
  opTypes,
  versions: [1, last],
  apply,
});
const from = (first: number, opTypes: string, apply: Rewrite['apply']): Rewrite => ({
  opTypes,
  versions: [first, Infinity],
  apply,
});

const OLDER: readonly Rewrite[] = [
  until(9, 'Slice', (source) => {
    const lists = ['starts', 'ends', 'axes'].map((name) => listOf(source, name));
    source.emit('Slice', [source.inputs[0], ...lists], {
      starts: undefined,
      ends: undefined,
      axes: undefined,
    });
  }),
  until(9, 'TopK', ({ g, node, inputs: [x], emit }) =>
    emit('TopK', [x, g.ints([requiredAttribute(node, 'k', 'int')])], { k: undefined }),
  ),
  until(10, 'Resize Upsample', resizeByScales),
  until(10, 'Scatter', ({ inputs, emit }) => emit('ScatterElements', inputs)),
  until(10, 'Clip', (source) => {
    const bounds = [scalarOf(source, 'min'), scalarOf(source, 'max')];
    source.emit('Clip', [source.inputs[0], ...bounds], { min: undefined, max: undefined });
  }),
  until(10, 'Pad', (source) => {
    const amounts = [listOf(source, 'pads'), scalarOf(source, 'value')];
    source.emit('Pad', [source.inputs[0], ...amounts], { pads: undefined, value: undefined });
  }),
  until(11, 'Dropout', ({ inputs, emit }) => emit('Dropout', inputs, { ratio: undefined })),
  until(12, 'Resize', ({ inputs, emit }) =>
    emit(
      'Resize',
      inputs.map((input) => (input?.dims?.[0] === 0 ? undefined : input)),
    ),
  ),
  until(12, 'Hardmax LogSoftmax Softmax', softmaxOverTrailingAxes),
  until(12, 'ReduceSum Squeeze Unsqueeze', axesToInput),
  until(13, 'BatchNormalization', ({ node, inputs, emit }) => {
    node.outputs = node.outputs.slice(0, 3);
    emit('BatchNormalization', inputs, { training_mode: node.outputs.length > 1 || undefined });
  }),
  until(15, 'RoiAlign', ({ inputs, emit }) =>
    emit('RoiAlign', inputs, { coordinate_transformation_mode: 'output_half_pixel' }),
  ),
  until(17, 'Split', (source) => {
    const sizes = source.inputs[1] ?? listOf(source, 'split');
    source.emit('Split', [source.inputs[0], sizes], {
      split: undefined,
      num_outputs: sizes ? undefined : source.node.outputs.length,
    });
  }),
  until(
    17,
    'ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSumSquare',
    axesToInput,
  ),
];

const NEWER: readonly Rewrite[] = [
  from(18, 'GroupNormalization', groupNormalization),
  from(
    19,
    'Cast CastLike',
    unless(() => false, { saturate: undefined, round_mode: undefined }),
  ),
  from(
    19,
    'AveragePool',
    unless((node) => attribute(node, 'dilations', 'ints')?.some((step) => step !== 1), {
      dilations: undefined,
    }),
  ),
  from(
    19,
    'Pad',
    unless((node) => attribute(node, 'mode', 'string') === 'wrap'),
  ),
  from(
    19,
    'Resize',
    unless((node) => attribute(node, 'coordinate_transformation_mode', 'string') === 'half_pixel_symmetric'),
  ),
  from(
    19,
    'DequantizeLinear QuantizeLinear',
    unless((node) => Object.keys(node.attributes).some((name) => name !== 'axis')),
  ),
  from(19, 'AffineGrid Attention DeformConv ImageDecoder RotaryEmbedding TensorScatter', tooNew),
  from(20, 'DFT GridSample', tooNew),
  from(20, 'Gelu', gelu),
  from(23, 'RMSNormalization', rmsNormalization),
  from(24, 'Swish', ({ g, node, inputs: [x], become }) =>
    become(g.mul(x, g.sigmoid(g.mul(x, attribute(node, 'alpha', 'float', 1))))),
  ),
];

/** The first that fits a node applies. An operator that has none kept its meaning. */
export const REWRITES: readonly Rewrite[] = [...OLDER, ...NEWER];
