// onnxruntime's CPU kernels raise on an index that is out of range. Its GPU kernels read a neighbour, give zeros or
// leave the result unwritten, and the model would train on. These rules make the node's result NaN instead.
import { attribute } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Node, Value } from '../../graph/model.js';
import { rule, type Rule } from '../../graph/rewrite/rule.js';
import { isFloat } from '../../graph/tensor/data-type.js';

/** Whatever these read, what they give as integers does not come from the values of a feed. */
const MAKES_OWN_INDICES = /^(ArgMax|ArgMin|MaxPool|NonMaxSuppression|NonZero|Shape|Size|TopK)$/;

const KEEPS_VALUES = /^(Cast|Expand|Flatten|Identity|Reshape|Squeeze|Transpose|Unsqueeze)$/;

function dependsOnFeeds(g: GraphBuilder, indices: Value): boolean {
  const sources = new Set([indices.name]);
  for (const name of sources) {
    const value = g.value(name);
    if (value.type === 'bool' || g.constantOf(value)) continue;
    const node = g.producerOf(name);
    if (!node) return true;
    if (MAKES_OWN_INDICES.test(node.opType) && !isFloat(value.type)) continue;
    for (const input of node.inputs.filter(Boolean)) sources.add(input);
  }
  return false;
}

/** Looks behind casts, which turn a NaN into any index, and to int64 would take WebGPU's work to the CPU. */
function sourceOf(g: GraphBuilder, indices: Value): Value {
  const node = g.producerOf(indices.name);
  const source = node && KEEPS_VALUES.test(node.opType) ? g.value(node.inputs[0]) : undefined;
  return source && ['float32', 'int32', 'int64'].includes(source.type) ? sourceOf(g, source) : indices;
}

/** From the front, or with a negative index from the end. A float counts as the index that a cast makes of it. */
function isWithin(g: GraphBuilder, indices: Value, size: Value): Value {
  const limit = g.cast(size, indices.type);
  return g.and(g.greater(indices, g.sub(-1, limit)), g.less(indices, limit));
}

function isBelow(g: GraphBuilder, indices: Value, size: Value): Value {
  return g.and(g.greater(indices, -1), g.less(indices, g.cast(size, indices.type)));
}

interface Guard {
  /** Which input holds the indices. */
  input: number;
  /** True for each index that is in range. */
  check(g: GraphBuilder, node: Node, x: Value, indices: Value): Value;
  /** Whether bad indices must also be kept from the kernel, which may not test its bounds. */
  replaces?: boolean;
}

const alongAxis: Guard = {
  input: 1,
  check: (g, node, x, indices) =>
    isWithin(g, sourceOf(g, indices), g.dim(x, attribute(node, 'axis', 'int', 0))),
};

const byCoordinates: Guard = {
  input: 1,
  replaces: true,
  check(g, node, x, indices) {
    const first = attribute(node, 'batch_dims', 'int', 0);
    return isWithin(g, indices, g.slice(g.shape(x), [first], g.add(g.dim(indices, -1), first)));
  },
};

const byLabel: Guard = {
  input: 1,
  check(g, node, x, labels) {
    const isClass = isBelow(g, labels, g.dim(x, 1));
    const ignored = attribute(node, 'ignore_index', 'int');
    return ignored === undefined ? isClass : g.or(isClass, g.equal(labels, ignored));
  },
};

const byImage: Guard = {
  input: 2,
  replaces: true,
  check: (g, _node, x, images) => isBelow(g, images, g.dim(x, 0)),
};

function guarded(operators: string, { input, check, replaces }: Guard): Rule {
  return rule(operators, ({ g, node, inputs }) => {
    const [x, indices] = [inputs[0], inputs[input]];
    if (!indices || !isFloat(x.type) || !dependsOnFeeds(g, indices)) return undefined;
    const sound = check(g, node, x, indices);
    const safe = replaces ? inputs.with(input, g.where(sound, indices, 0)) : inputs;
    const [y, ...rest] = g.ops(node.opType, safe, node.attributes, {
      name: node.name,
      outputs: node.outputs.length,
    });
    const faults = g.sum(g.cast(g.not(sound), 'float32'));
    return [g.where(g.greater(faults, 0), NaN, y), ...rest];
  });
}

export const LABEL_GUARD: Rule = guarded('NegativeLogLikelihoodLoss SoftmaxCrossEntropyLoss', byLabel);

export const INDEX_GUARDS: readonly Rule[] = [
  LABEL_GUARD,
  guarded('Gather GatherElements ScatterElements', alongAxis),
  guarded('GatherND ScatterND', byCoordinates),
];

/** For CUDA. Our WGSL kernel looks after itself. */
export const ROI_ALIGN_GUARD: Rule = guarded('RoiAlign', byImage);
