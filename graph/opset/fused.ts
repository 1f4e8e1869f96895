// The operators into which onnxruntime's optimizers fuse standard nodes, as those nodes again.
import { attribute, describeNode, requiredAttribute } from '../attributes.js';
import type { GraphBuilder } from '../builder.js';
import { InputError } from '../errors.js';
import type { Node, Value } from '../model.js';
import type { Match, Results } from '../rewrite/rule.js';
import { range } from '../shapes/dims.js';
import { causalMask, joinHeads, scaledScores, splitHeads } from './decompositions/attention.js';
import { gelu, rmsNormalization, swish } from './decompositions/layers.js';
import { since, type Upgrade } from './versions.js';

/** onnxruntime's default in the normalisations that it fuses with a sum. */
const FUSED_EPSILON = 1e-12;

function sumOf(g: GraphBuilder, ...terms: (Value | undefined)[]): Value {
  return terms.filter((term) => term !== undefined).reduce((sum, term) => g.add(sum, term));
}

/** The node's own operator, without what says how it was fused. */
function plain({ g, node }: Match, opType: string, inputs: readonly Value[]): Value {
  const kept = Object.entries(node.attributes).filter(([name]) => !name.startsWith('activation'));
  return g.op(opType, inputs, Object.fromEntries(kept));
}

function fusedConv(match: Match): Results {
  const { g, node, inputs } = match;
  const y = sumOf(g, plain(match, 'Conv', inputs.slice(0, 3)), inputs[3]);
  const activation = attribute(node, 'activation', 'string');
  const settings = attribute(node, 'activation_params', 'floats', []);
  if (activation === 'Clip') return g.op('Clip', [y, ...settings.map((bound) => g.scalar(bound, y.type))]);
  return activation ? g.op(activation, [y], { alpha: settings[0], beta: settings[1] }) : y;
}

function fusedGemm(match: Match): Results {
  const { g, node, inputs } = match;
  const y = plain(match, 'Gemm', inputs);
  const activation = attribute(node, 'activation', 'string');
  const settings = ['alpha', 'beta', 'gamma'].map((name) => [name, node.attributes[`activation_${name}`]]);
  return activation ? g.op(activation, [y], Object.fromEntries(settings)) : y;
}

function fusedMatMul({ g, node, inputs }: Match): Results | undefined {
  const operands = ['A', 'B'].map((side, i) => {
    const [flipped, batched] = ['trans', 'transBatch'].map((flag) => attribute(node, flag + side, 'int'));
    const rank = inputs[i].dims?.length;
    if (!(flipped || batched) || rank === 1) return inputs[i];
    if (!rank) return undefined;
    const order = batched ? [...range(1, rank - 1), 0, rank - 1] : range(0, rank);
    return g.transpose(inputs[i], flipped ? [...order.slice(0, -2), ...order.slice(-2).reverse()] : order);
  });
  if (operands.includes(undefined)) return undefined;
  const alpha = attribute(node, 'alpha', 'float', 1);
  const product = g.op('MatMul', operands);
  return alpha === 1 ? product : g.mul(product, alpha);
}

function layerNormalization(g: GraphBuilder, node: Node, inputs: readonly Value[]): Value {
  return g.op('LayerNormalization', inputs, { epsilon: attribute(node, 'epsilon', 'float', FUSED_EPSILON) });
}

function embedLayerNormalization({ g, node, inputs }: Match): Results {
  const [words, segments, wordTable, positionTable, segmentTable, scale, bias, mask, positions] = inputs;
  const sum = sumOf(
    g,
    g.gather(wordTable, words),
    g.gather(positionTable, positions ?? g.iota(g.dim(words, 1))),
    segments && g.gather(segmentTable, segments),
  );
  const lengths = mask ? g.sum(mask, [1]) : g.filled(g.dim(words, 0), 0, 'int32');
  return [layerNormalization(g, node, [sum, scale, bias]), lengths, sum];
}

/** Attention over `[batch, time, width]`. A mask gives each sequence's length, or is 1 at the keys to be seen. */
function multiHead(
  { g, node }: Match,
  packed: readonly Value[],
  mask?: Value,
  bias?: Value,
): Value | undefined {
  const maskRank = mask?.dims?.length ?? 0;
  const plainMask =
    !mask || maskRank === 2 || maskRank === 3 || (maskRank === 1 && mask.dims![0] === packed[0].dims?.[0]);
  if (!plainMask || node.outputs.slice(1).some(Boolean) || attribute(node, 'do_rotary', 'int'))
    return undefined;
  const [query, key, value] = packed.map((x) =>
    splitHeads(g, x, requiredAttribute(node, 'num_heads', 'int')),
  );
  let scores = sumOf(g, scaledScores(g, query, key, attribute(node, 'scale', 'float')), bias);
  if (mask) {
    const aligned = g.cast(g.unsqueeze(mask, range(1, 5 - maskRank)), 'int64');
    const seen = maskRank === 1 ? g.less(g.iota(g.dim(key, 2)), aligned) : g.greater(aligned, 0);
    const penalty = g.scalar(attribute(node, 'mask_filter_value', 'float', -10_000), scores.type);
    scores = g.add(scores, g.where(seen, 0, penalty));
  }
  if (attribute(node, 'unidirectional', 'int')) scores = g.where(causalMask(g, scores), scores, -Infinity);
  return joinHeads(g, g.op('MatMul', [g.op('Softmax', [scores], { axis: -1 }), value]));
}

function selfAttention(match: Match): Results | undefined {
  const {
    g,
    node,
    inputs: [x, weight, bias, mask, past, scoreBias],
  } = match;
  if (past) return undefined;
  const projected = sumOf(g, g.op('MatMul', [x, weight]), bias);
  const sizes = attribute(node, 'qkv_hidden_sizes', 'ints');
  const parts = g.ops(
    'Split',
    [projected, sizes && g.ints(sizes)],
    { axis: 2, num_outputs: sizes ? undefined : 3 },
    { outputs: 3 },
  );
  return multiHead(match, parts, mask, scoreBias);
}

function multiHeadAttention(match: Match): Results | undefined {
  const { g, inputs } = match;
  const [query, key, value, bias, mask, scoreBias, past] = inputs;
  if (past || [query, key, value].some((x) => x?.dims?.length !== 3)) return undefined;
  const widths = [query, key, value].map((x) => g.dim(x, 2));
  const biases = bias ? g.ops('Split', [bias, g.ints(widths)], {}, { outputs: 3 }) : [];
  return multiHead(
    match,
    [query, key, value].map((x, i) => sumOf(g, x, biases[i])),
    mask,
    scoreBias,
  );
}

/** The statistics that these nodes can give are for onnxruntime's own training, and are not written out. */
function withoutStatistics(replace: Upgrade['replace']): Upgrade['replace'] {
  return (match, version) =>
    match.node.outputs.slice(1, 3).some(Boolean) ? undefined : replace(match, version);
}

function blockedLayout({ node }: Match): never {
  throw new InputError(
    `${describeNode(node)} is in a memory layout that onnxruntime chose for one processor. Use the original model, or save it with graphOptimizationLevel 'extended'.`,
  );
}

const CONTRIB: Readonly<Record<string, Upgrade['replace']>> = {
  Attention: selfAttention,
  BiasGelu: ({ g, inputs }) => gelu(g, sumOf(g, ...inputs), false),
  EmbedLayerNormalization: embedLayerNormalization,
  FastGelu: ({ g, inputs }) => gelu(g, sumOf(g, ...inputs), true),
  FusedConv: fusedConv,
  FusedGemm: fusedGemm,
  FusedMatMul: fusedMatMul,
  Gelu: ({ g, inputs: [x] }) => gelu(g, x, false),
  MultiHeadAttention: multiHeadAttention,
  QuickGelu: ({ g, node, inputs: [x] }) => swish(g, x, attribute(node, 'alpha', 'float', 1.702)),
  SkipLayerNormalization: withoutStatistics(({ g, node, inputs: [x, skip, scale, shift, bias] }) => {
    const sum = sumOf(g, x, skip, bias);
    return [layerNormalization(g, node, [sum, scale, shift]), undefined, undefined, sum];
  }),
  SkipSimplifiedLayerNormalization: withoutStatistics(({ g, node, inputs: [x, skip, scale, bias] }) => {
    const sum = sumOf(g, x, skip, bias);
    return [rmsNormalization(g, node, sum, scale, FUSED_EPSILON), undefined, undefined, sum];
  }),
};

/** A node that a rule declines stays, and runs, but has no gradient. */
export const FUSED: readonly Upgrade[] = [
  ...Object.entries(CONTRIB).map(([opType, replace]) => since(1, `com.microsoft::${opType}`, replace)),
  since(
    1,
    'SimplifiedLayerNormalization',
    withoutStatistics(({ g, node, inputs: [x, scale] }) => rmsNormalization(g, node, x, scale)),
  ),
  since(1, 'com.microsoft.nchwc::Conv com.microsoft.nchwc::ReorderInput', blockedLayout),
];
