import { attribute, describeNode, requiredAttribute } from '../attributes.js';
import { InputError } from '../errors.js';
import type { Value } from '../model.js';
import type { Match, Results } from '../rewrite/rule.js';
import { until, type Upgrade } from './versions.js';

function listOf({ g, node }: Match, name: string): Value | undefined {
  const list = attribute(node, name, 'ints');
  return list && g.ints(list);
}

function scalarOf({ g, node, inputs }: Match, name: string): Value | undefined {
  const value = attribute(node, name, 'float');
  return value === undefined ? undefined : g.scalar(value, inputs[0].type);
}

function axesToInput(match: Match): Results {
  return match.emit(match.node.opType, [match.inputs[0], listOf(match, 'axes')], { axes: undefined });
}

/** Before opset 13 these span every axis from `axis` on. */
function softmaxOverTrailingAxes({ g, node, inputs: [x], emit }: Match): Results {
  const axis = attribute(node, 'axis', 'int', 1);
  if (axis === -1 || axis + 1 === x.dims?.length) return emit(node.opType, [x], { axis: -1 });
  return g.reshape(g.op(node.opType, [g.op('Flatten', [x], { axis })]), g.shape(x));
}

function resizeByScales({ g, node, inputs: [x, scales], emit }: Match): Results {
  const known = g.constantOf(scales)?.data as Float32Array | undefined;
  // Opset 10 leaves the rounding open. onnxruntime rounds down to enlarge and up to shrink.
  const shrinks =
    attribute(node, 'mode', 'string', 'nearest') === 'nearest' && known?.some((scale) => scale < 1);
  if (shrinks && known?.some((scale) => scale > 1)) {
    throw new InputError(
      `${describeNode(node)} both shrinks and enlarges. Export the model with opset 11 or later.`,
    );
  }
  return emit('Resize', [x, undefined, scales], {
    coordinate_transformation_mode: 'asymmetric',
    nearest_mode: shrinks ? 'ceil' : 'floor',
  });
}

/** What changed between opsets 9 and 18. */
export const OLDER: readonly Upgrade[] = [
  until(9, 'Slice', (match) => {
    const lists = ['starts', 'ends', 'axes'].map((name) => listOf(match, name));
    return match.emit('Slice', [match.inputs[0], ...lists], {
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
  until(10, 'Clip', (match) => {
    const bounds = [scalarOf(match, 'min'), scalarOf(match, 'max')];
    return match.emit('Clip', [match.inputs[0], ...bounds], { min: undefined, max: undefined });
  }),
  until(10, 'Pad', (match) => {
    const amounts = [listOf(match, 'pads'), scalarOf(match, 'value')];
    return match.emit('Pad', [match.inputs[0], ...amounts], { pads: undefined, value: undefined });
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
    return emit('BatchNormalization', inputs, { training_mode: node.outputs.length > 1 || undefined });
  }),
  until(15, 'RoiAlign', ({ inputs, emit }) =>
    emit('RoiAlign', inputs, { coordinate_transformation_mode: 'output_half_pixel' }),
  ),
  until(17, 'Split', (match) => {
    const sizes = match.inputs[1] ?? listOf(match, 'split');
    return match.emit('Split', [match.inputs[0], sizes], {
      split: undefined,
      num_outputs: sizes ? undefined : match.node.outputs.length,
    });
  }),
  until(
    17,
    'ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSumSquare',
    axesToInput,
  ),
];
