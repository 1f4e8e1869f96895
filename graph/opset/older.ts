import { attribute, describeNode, requiredAttribute } from '../attributes.js';
import { InputError } from '../errors.js';
import type { Value } from '../model.js';
import { until, type Rewrite, type Source } from './rewrite.js';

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

/** What changed between opsets 9 and 18. */
export const OLDER: readonly Rewrite[] = [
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
  until(11, 'Dropout', ({ g, node, inputs: [x], emit }) =>
    emit('Dropout', [x, g.scalar(attribute(node, 'ratio', 'float', 0.5))], { ratio: undefined }),
  ),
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
