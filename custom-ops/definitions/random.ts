import type { GraphBuilder, Operand } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';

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
