/** Standard operators that onnxruntime has no WebGPU kernel for, in terms of ones that it or we have. */
import { attribute, requiredAttribute } from '../../../graph/attributes.js';
import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Node, Value } from '../../../graph/model.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { isStatic, range, sameDims } from '../../../graph/shapes/dims.js';
import { DATA_TYPES, isFloat } from '../../../graph/tensor/data-type.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { hasKernelFor } from '../../webgpu/kernels/index.js';

/** For a node with one output. Absent inputs are undefined, and so is the result for a node that stays. */
type Lowering = (g: GraphBuilder, inputs: Value[], node: Node) => Value | undefined;

const SELU_ALPHA = 1.6732631921768188;
const SELU_GAMMA = 1.0507010221481323;

/** Integers stay as they are: onnxruntime does them on the CPU in any form. */
function onFloats(lowering: Lowering): Lowering {
  return (g, inputs, node) => (isFloat(inputs[0].type) ? lowering(g, inputs, node) : undefined);
}

function total(g: GraphBuilder, terms: Value[]): Value {
  return terms.reduce((sum, term) => g.add(sum, term));
}

function trueCount(g: GraphBuilder, flags: Value[]): Value {
  return total(
    g,
    flags.map((flag) => g.cast(flag, 'float32')),
  );
}

/** A fixed shape needs no tensor, which may then be freed before the piece that asks. */
const shape: Lowering = (g, [x], node) => {
  const dims = x.dims?.slice(attribute(node, 'start', 'int'), attribute(node, 'end', 'int'));
  return isStatic(dims) ? g.ints(dims) : undefined;
};

const constantOfShape: Lowering = (g, [dims], node) => {
  const value = attribute(node, 'value', 'tensor');
  if (value && value.type !== 'float32') return undefined;
  return g.expand(g.scalar(value ? toNumbers(value)[0] : 0), dims);
};

function logSoftmax(g: GraphBuilder, x: Value, axis: number): Value {
  const shifted = g.sub(x, g.reduce('ReduceMax', x, [axis], true));
  return g.sub(shifted, g.log(g.sum(g.exp(shifted), [axis], true)));
}

const softmaxCrossEntropy: Lowering = (g, [x, ...rest], node) =>
  g.op('NegativeLogLikelihoodLoss', [logSoftmax(g, x, 1), ...rest], node.attributes);

const negativeLogLikelihood: Lowering = (g, [x, given, classWeights], node) => {
  const ignored = attribute(node, 'ignore_index', 'int');
  const counts = g.not(g.equal(given, ignored ?? -1));
  const labels = g.where(counts, given, 0);
  const weights = g.where(counts, classWeights ? g.gather(classWeights, labels) : g.scalar(1, x.type), 0);
  const picked = g.squeeze(g.op('GatherElements', [x, g.unsqueeze(labels, [1])], { axis: 1 }), [1]);
  const terms = g.where(counts, g.neg(g.mul(picked, weights)), 0);
  const reduction = attribute(node, 'reduction', 'string', 'mean');
  if (reduction === 'none') return terms;
  return reduction === 'sum' ? g.sum(terms) : g.div(g.sum(terms), g.sum(weights));
};

/** onnxruntime 1.31 starts a negative step at the last element, whatever is asked. So flip, then step forwards. */
const slice: Lowering = (g, [x, starts, ends, axes, steps]) => {
  const strides = steps && g.contentsOf(steps);
  if (!isStatic(strides) || strides.every((step, i) => step > 0 || g.contentsOf(starts)?.[i] === -1))
    return undefined;
  const either = (forwards: number, backwards: number): number[] =>
    strides.map((step) => (step > 0 ? forwards : backwards));
  const wide = (list: Value): Value => g.cast(list, 'int64');
  const mirrored = (list: Value): Value =>
    g.mul(g.add(wide(list), g.ints(either(0, 1))), g.ints(either(1, -1)));
  const flipped = g.slice(x, either(0, -1), either(END, -END), axes && wide(axes), either(1, -1));
  return g.slice(flipped, mirrored(starts), mirrored(ends), axes && wide(axes), strides.map(Math.abs));
};

const selu: Lowering = (g, [x], node) => {
  const elu = g.op('Elu', [x], { alpha: attribute(node, 'alpha', 'float', SELU_ALPHA) });
  return g.mul(elu, attribute(node, 'gamma', 'float', SELU_GAMMA));
};

/** The window slides over the channels, so they become the rows of one image. */
const lrn: Lowering = (g, [x], node) => {
  const size = requiredAttribute(node, 'size', 'int');
  const squares = g.op('Reshape', [g.unsqueeze(g.mul(x, x), [1]), g.ints([0, 0, 0, -1])]);
  const pads = [Math.floor((size - 1) / 2), 0, Math.ceil((size - 1) / 2), 0];
  const mean = g.op('AveragePool', [squares], { kernel_shape: [size, 1], pads, count_include_pad: 1 });
  const [alpha, bias] = [attribute(node, 'alpha', 'float', 1e-4), attribute(node, 'bias', 'float', 1)];
  const base = g.add(g.mul(g.reshape(mean, g.shape(x)), alpha), bias);
  return g.mul(x, g.pow(base, -attribute(node, 'beta', 'float', 0.75)));
};

/** What an int64 tensor was cast from, if that is float32. Dragon keeps indices as floats, and so can the GPU. */
function floatSourceOf(g: GraphBuilder, { name, type }: Value): Value | undefined {
  if (type !== 'int64') return undefined;
  const producer = g.producerOf(name);
  const source = producer?.opType === 'Cast' ? g.value(producer.inputs[0]) : undefined;
  return source?.type === 'float32' ? source : undefined;
}

const cast: Lowering = (g, [x], node) => {
  const source = attribute(node, 'to', 'int') === DATA_TYPES.float32.code ? floatSourceOf(g, x) : undefined;
  return source && g.where(g.less(source, 0), g.ceil(source), g.floor(source));
};

/** Our kernel takes the pictures' numbers as floats too, which spares a cast on the CPU. */
const roiAlign: Lowering = (g, inputs, node) => {
  const source = hasKernelFor(g, { ...node, outputs: [] }) ? floatSourceOf(g, inputs[2]) : undefined;
  return source && g.op('RoiAlign', inputs.with(2, source), node.attributes, { name: node.name });
};

const MAKES_FLAGS = /^(And|Equal|Greater|GreaterOrEqual|Less|LessOrEqual|Not)$/;

/**
 * Between convolutions, onnxruntime moves its changes of layout through a Where, and then transposes the condition
 * on the CPU. Over flat tensors there is nothing to move.
 */
const where: Lowering = (g, inputs) => {
  const [condition, chosen] = inputs;
  if (condition.dims?.length !== 4 || !isFloat(chosen.type)) return undefined;
  const flat = (x: Value): Value | undefined => {
    if (x.dims?.length === 0) return x;
    if (!sameDims(x.dims, condition.dims)) return undefined;
    if (x.type !== 'bool') return g.reshape(x, [-1]);
    const producer = g.producerOf(x.name);
    if (!producer || !MAKES_FLAGS.test(producer.opType)) return undefined;
    return over(
      producer.opType,
      producer.inputs.map((name) => g.value(name)),
    );
  };
  const over = (opType: string, operands: readonly Value[]): Value | undefined => {
    const lists = operands.map(flat);
    return lists.includes(undefined) ? undefined : g.op(opType, lists);
  };
  const result = over('Where', inputs);
  const whole = inputs.slice(1).find((x) => x.dims?.length === 4);
  return result && whole && g.reshape(result, g.shape(whole));
};

/** Just short of the largest float32. */
const FARTHEST_RANKED = 3.4e38;

/** onnxruntime 1.31 pads each row with the worst finite number, which then beats an infinity and brings its index. */
const TOP_K = rule('TopK', ({ g, node, inputs: [x, k] }) => {
  if (x.type !== 'float32') return undefined;
  const ranked = attribute(node, 'largest', 'int', 1)
    ? g.max(x, -FARTHEST_RANKED)
    : g.min(x, FARTHEST_RANKED);
  const [, indices] = g.ops('TopK', [ranked, k], node.attributes, { outputs: 2 });
  return [g.op('GatherElements', [x, indices], { axis: attribute(node, 'axis', 'int', -1) }), indices];
});

/** A shader may be given only eight buffers, and onnxruntime 1.31 makes one shader of a Split. */
const MOST_SPLIT_PARTS = 7;

function splitInStages(g: GraphBuilder, x: Value, sizes: readonly Value[], axis: number): Value[] {
  if (sizes.length === 1) return [x];
  if (sizes.length <= MOST_SPLIT_PARTS)
    return g.ops('Split', [x, g.ints(sizes)], { axis }, { outputs: sizes.length });
  const runs = range(0, Math.ceil(sizes.length / MOST_SPLIT_PARTS)).map((i) =>
    sizes.slice(i * MOST_SPLIT_PARTS, (i + 1) * MOST_SPLIT_PARTS),
  );
  const totals = runs.map((run) => g.ints(total(g, run)));
  return splitInStages(g, x, totals, axis).flatMap((part, i) => splitInStages(g, part, runs[i], axis));
}

const SPLIT: Rule = rule('Split', ({ g, node, inputs: [x, given] }) => {
  const count = node.outputs.length;
  if (count <= MOST_SPLIT_PARTS) return undefined;
  const axis = attribute(node, 'axis', 'int', 0);
  const even = (i: number): Value => {
    const share = g.div(g.add(g.dim(x, axis), count - 1), count);
    return i < count - 1 ? share : g.sub(g.dim(x, axis), g.mul(share, i));
  };
  return splitInStages(
    g,
    x,
    range(0, count).map((i) => g.ints(given ? g.gather(given, g.ints([i])) : even(i))),
    axis,
  );
});

function rulesOf(lowerings: Record<string, Lowering>): Rule[] {
  return Object.entries(lowerings).map(([op, lower]) =>
    rule(op, ({ g, inputs, node }) =>
      node.outputs.slice(1).some(Boolean) ? undefined : lower(g, [...inputs], node),
    ),
  );
}

const OF_ONE_OUTPUT = rulesOf({
  Shape: shape,
  Size: (g, [x]) => g.reduce('ReduceProd', g.shape(x)),
  ConstantOfShape: constantOfShape,
  Sum: total,
  Mean: (g, terms) => g.div(total(g, terms), terms.length),
  Or: (g, flags) => g.greater(trueCount(g, flags), 0),
  Xor: (g, flags) => g.equal(trueCount(g, flags), 1),
  Sign: onFloats((g, [x]) => g.sub(g.cast(g.greater(x, 0), x.type), g.cast(g.less(x, 0), x.type))),
  Softsign: (g, [x]) => g.div(x, g.add(g.abs(x), 1)),
  Selu: selu,
  LogSoftmax: (g, [x], node) => logSoftmax(g, x, attribute(node, 'axis', 'int', -1)),
  SoftmaxCrossEntropyLoss: softmaxCrossEntropy,
  Dropout: (_g, [x, , isTraining]) => (isTraining ? undefined : x),
  Slice: slice,
  LRN: lrn,
  Cast: cast,
  Where: where,
  RoiAlign: roiAlign,
});

export const LOWERINGS: readonly Rule[] = [...OF_ONE_OUTPUT, SPLIT, TOP_K];

/** For a step, where a node that is left to onnxruntime would cut the recording in two. */
export const STEP_LOWERINGS: readonly Rule[] = rulesOf({
  NegativeLogLikelihoodLoss: negativeLogLikelihood,
  SoftmaxCrossEntropyLoss: (g, [x, ...rest], node) =>
    negativeLogLikelihood(g, [g.op('LogSoftmax', [x], { axis: 1 }), ...rest], node),
  CastLike: (g, [x, like]) => g.cast(x, like.type),
});
