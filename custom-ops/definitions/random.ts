import { attribute } from '../../graph/attributes.js';
import type { GraphBuilder, Operand } from '../../graph/builder.js';
import type { Node, TensorType, Value } from '../../graph/model.js';
import { each, mismatch, type ShapeRules } from '../../graph/shapes/rule.js';
import { typeFromCode, type DataType } from '../../graph/tensor/data-type.js';

// The hash is on uint32, held in int64: every onnxruntime multiplies that, and no product here overflows it.

function low32(g: GraphBuilder, value: Value): Value {
  return g.op('BitwiseAnd', [value, g.scalar(2 ** 32 - 1, 'int64')]);
}

function xor(g: GraphBuilder, a: Value, b: Operand): Value {
  return g.op('BitwiseXor', [a, typeof b === 'number' ? g.scalar(b, 'int64') : b]);
}

function mix(g: GraphBuilder, value: Value): Value {
  const fold = (h: Value, bits: number): Value => xor(g, h, g.div(h, 2 ** bits));
  const times = (h: Value, factor: number): Value => low32(g, g.mul(h, factor));
  return fold(times(fold(times(fold(value, 16), 0x21f0aaad), 15), 0x735a2d97), 15);
}

/** One float32 in [0, 1) for each index, fixed by the seed, the step and the node's stream. */
export function uniformAt(g: GraphBuilder, index: Value, seed: Value, step: Value, stream: Value): Value {
  const seedLow = low32(g, seed);
  const seedHigh = g.div(g.sub(seed, seedLow), 2 ** 32);
  const key = [seedHigh, step, stream].reduce(
    (hash, word) => mix(g, xor(g, hash, low32(g, word))),
    mix(g, xor(g, seedLow, 0x9e3779b9)),
  );
  const bits = mix(g, xor(g, mix(g, low32(g, index)), key));
  return g.mul(g.cast(g.div(bits, 2 ** 8), 'float32'), 2 ** -24);
}

/** The type that one of ONNX's random nodes gives. `key` names the attribute that may set it. */
export function drawnType(node: Node, like: TensorType | undefined, key: string = 'dtype'): DataType {
  const code = attribute(node, key, 'int');
  if (code === undefined) return node.opType === 'Multinomial' ? 'int32' : (like?.type ?? 'float32');
  const type = typeFromCode(code);
  if (!type) throw mismatch(node, `element type ${code} is not supported`);
  return type;
}

/** For ONNX's random nodes, which stay in a model until a session is made of it. */
export const RANDOM_SHAPES: ShapeRules = {
  ...each(
    'Bernoulli RandomNormal RandomNormalLike RandomUniform RandomUniformLike',
    ({ node, inputs: [like] }) => ({
      type: drawnType(node, like),
      dims: like ? like.dims : attribute(node, 'shape', 'ints'),
    }),
  ),
  Multinomial: ({ node, inputs: [x] }) => ({
    type: drawnType(node, x),
    dims: [x.dims?.[0] ?? null, attribute(node, 'sample_size', 'int', 1)],
  }),
};
