import { attribute, describeNode, requiredAttribute } from '../attributes.js';
import { InputError } from '../errors.js';
import type { Value } from '../model.js';
import type { Match, Results } from '../rewrite/rule.js';
import { repeat } from '../subgraphs.js';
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

function resizeByScales({ g, node, inputs: [x, given], emit }: Match): Results {
  const scales = given ?? g.vector(requiredAttribute(node, 'scales', 'floats'));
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
    scales: undefined,
  });
}

/** Until opset 8, `spatial = 0` gives every element of a sample its own statistics. */
function batchNormalization({ g, node, inputs, emit }: Match): Results {
  node.outputs = node.outputs.slice(0, 3);
  const changes = { training_mode: node.outputs.length > 1 || undefined, spatial: undefined };
  if (attribute(node, 'spatial', 'int', 1)) return emit('BatchNormalization', inputs, changes);
  const [x, , , mean] = inputs;
  const flat = [g.op('Flatten', [x]), ...inputs.slice(1).map((list) => g.reshape(list, [-1]))];
  const results = g.ops(
    'BatchNormalization',
    flat,
    { ...node.attributes, ...changes },
    { outputs: node.outputs.length },
  );
  return results.map((result, i) => g.reshape(result, g.shape(i ? mean : x)));
}

/** Scan had a batch axis in opset 8. */
function scanOfBatch({ g, node, inputs: [lengths, ...inputs] }: Match): Results {
  if (lengths)
    throw new InputError(
      `${describeNode(node)} has sequence lengths. Export the model with opset 9 or later.`,
    );
  const { directions, ...attributes } = node.attributes;
  return repeat(g, g.dim(inputs[0], 0), [], (body, sample) => {
    const own = inputs.map((input) => body.gather(input, sample));
    return body.ops(
      'Scan',
      own,
      { ...attributes, scan_input_directions: directions },
      { outputs: node.outputs.length },
    );
  });
}

/** What changed between opsets 7 and 18. */
export const OLDER: readonly Upgrade[] = [
  until(8, 'Scan', scanOfBatch),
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
  until(13, 'BatchNormalization', batchNormalization),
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
