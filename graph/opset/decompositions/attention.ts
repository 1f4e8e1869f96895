// The operators that opset 23 added for transformers, in those of opset 18.
import { attribute, requiredAttribute } from '../../attributes.js';
import { END, type GraphBuilder } from '../../builder.js';
import type { Value } from '../../model.js';
import type { Match, Results } from '../../rewrite/rule.js';
import { typeFromCode } from '../../tensor/data-type.js';

/** `[batch, time, heads × size]` as `[batch, heads, time, size]`. */
export function splitHeads(g: GraphBuilder, x: Value, heads: number): Value {
  const parts = g.reshape(x, [g.dim(x, 0), g.dim(x, 1), heads, g.div(g.dim(x, 2), heads)]);
  return g.transpose(parts, [0, 2, 1, 3]);
}

export function joinHeads(g: GraphBuilder, x: Value): Value {
  return g.reshape(g.transpose(x, [0, 2, 1, 3]), [g.dim(x, 0), g.dim(x, 2), g.mul(g.dim(x, 1), g.dim(x, 3))]);
}

/** Repeats each head of keys or values for the group of query heads that shares it. */
function sharedHeads(g: GraphBuilder, x: Value, query: Value): Value {
  const group = g.div(g.dim(query, 1), g.dim(x, 1));
  if (g.contentsOf(group)?.[0] === 1) return x;
  const repeated = g.expand(g.unsqueeze(x, [2]), [1, 1, group, 1, 1]);
  return g.reshape(repeated, [g.dim(x, 0), g.dim(query, 1), g.dim(x, 2), g.dim(x, 3)]);
}

/** `[queries, keys]`: whether a key lies no later than the query, which comes after `past` keys. */
export function causalMask(g: GraphBuilder, scores: Value, past?: Value): Value {
  const queries = g.unsqueeze(g.iota(g.dim(scores, -2)), [1]);
  return g.lessOrEqual(g.iota(g.dim(scores, -1)), past ? g.add(queries, past) : queries);
}

export function scaledScores(g: GraphBuilder, query: Value, key: Value, scale?: number): Value {
  const scaled = scale ? g.mul(query, scale) : g.div(query, g.sqrt(g.cast(g.dim(query, 3), query.type)));
  return g.op('MatMul', [scaled, g.transpose(key, [0, 1, 3, 2])]);
}

/** What the node's masks add to the scores. */
function biasesOf({ g, node, inputs: [, , , mask, pastKey, , lengths] }: Match, scores: Value): Value[] {
  const barring = (allowed: Value): Value => g.where(allowed, g.scalar(0, scores.type), -Infinity);
  const biases: Value[] = [];
  if (mask) {
    // A mask that is shorter than the keys bars the rest.
    const missing = g.ints([0, g.sub(g.dim(scores, 3), g.dim(mask, -1))]);
    const bias = mask.type === 'bool' ? barring(mask) : g.cast(mask, scores.type);
    const whole = g.contentsOf(missing)?.[1] === 0;
    biases.push(whole ? bias : g.op('Pad', [bias, missing, g.scalar(-Infinity, scores.type), g.ints([-1])]));
  }
  const ends = lengths && g.unsqueeze(lengths, [1, 2, 3]);
  if (ends) biases.push(barring(g.less(g.iota(g.dim(scores, 3)), ends)));
  if (attribute(node, 'is_causal', 'int')) {
    const past = pastKey ? g.dim(pastKey, 2) : ends && g.sub(ends, g.dim(scores, 2));
    biases.push(barring(causalMask(g, scores, past)));
  }
  return biases;
}

export function attention(match: Match): Results {
  const { g, node, inputs } = match;
  const packed = inputs[0].dims ? inputs[0].dims.length === 3 : 'q_num_heads' in node.attributes;
  const [query, ...current] = ['q', 'kv', 'kv'].map((side, i) =>
    packed ? splitHeads(g, inputs[i], requiredAttribute(node, `${side}_num_heads`, 'int')) : inputs[i],
  );
  const present = current.map((x, i) => (inputs[i + 4] ? g.concat([inputs[i + 4], x], 2) : x));
  const [key, value] = present.map((x) => sharedHeads(g, x, query));
  const scores = scaledScores(g, query, key, attribute(node, 'scale', 'float'));
  const cap = attribute(node, 'softcap', 'float');
  const capped = cap ? g.mul(g.tanh(g.div(scores, cap)), cap) : scores;
  const biases = biasesOf(match, scores);
  const bias = biases.length > 0 ? biases.reduce((sum, part) => g.add(sum, part)) : undefined;
  const masked = bias ? g.add(capped, bias) : capped;
  const precision = typeFromCode(attribute(node, 'softmax_precision', 'int', 0)) ?? scores.type;
  const softmax = g.cast(g.op('Softmax', [g.cast(masked, precision)], { axis: -1 }), scores.type);
  // A query that may see no key gives zeros.
  const weights = bias
    ? g.where(g.greater(g.reduce('ReduceMax', bias, [-1], true), -Infinity), softmax, 0)
    : softmax;
  const y = g.op('MatMul', [weights, value]);
  const stage = [scores, capped, masked, weights][attribute(node, 'qk_matmul_output_mode', 'int', 0)];
  return [packed ? joinHeads(g, y) : y, ...present, stage];
}

export function rotaryEmbedding({ g, node, inputs: [given, cosines, sines, positions] }: Match): Results {
  const packed = given.dims ? given.dims.length === 3 : 'num_heads' in node.attributes;
  const x = packed ? splitHeads(g, given, requiredAttribute(node, 'num_heads', 'int')) : given;
  const partial = attribute(node, 'rotary_embedding_dim', 'int');
  const width = partial ? g.ints([partial]) : g.dim(x, 3);
  const half = g.div(width, 2);
  const [cos, sin] = [cosines, sines].map((table) =>
    g.unsqueeze(g.slice(positions ? g.gather(table, positions) : table, [0], half, [-1]), [1]),
  );
  // Each pair lies side by side, or half the width apart.
  const axis = attribute(node, 'interleaved', 'int') ? 4 : 3;
  const leading = g.shape(x, 0, 3);
  const pairs = g.reshape(g.slice(x, [0], width, [3]), axis === 4 ? [leading, half, 2] : [leading, 2, half]);
  const [real, imaginary] = [0, 1].map((i) => g.gather(pairs, i, axis));
  const parts = [
    g.sub(g.mul(real, cos), g.mul(imaginary, sin)),
    g.add(g.mul(real, sin), g.mul(imaginary, cos)),
  ];
  const turned = g.reshape(
    g.concat(
      parts.map((part) => g.unsqueeze(part, [axis])),
      axis,
    ),
    [leading, width],
  );
  const y = partial ? g.concat([turned, g.slice(x, width, [END], [3])], 3) : turned;
  return packed ? joinHeads(g, y) : y;
}
