// Random numbers as standard nodes. ONNX's own cannot be seeded for each run; these draw from `random_state`.
import type { GraphBuilder, IntList } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { uniformAt } from '../definitions/random.js';
import { randomStateOf } from './blocks.js';

/** Float32 in [0, 1). `stream`, an int64 scalar, differs between the random nodes of a graph. */
export function uniform(g: GraphBuilder, stream: Value, dims: IntList): Value {
  const shape = g.ints(dims);
  const index = g.reshape(g.iota(g.reduce('ReduceProd', shape)), shape);
  const [seed, step] = [0, 1].map((i) => g.gather(randomStateOf(g), i));
  return uniformAt(g, index, seed, step, stream);
}

/** By the Box-Muller transform. */
export function standardNormal(g: GraphBuilder, stream: Value, dims: IntList): Value {
  const pairs = uniform(g, stream, [2, g.ints(dims)]);
  const radius = g.sqrt(g.mul(g.log(g.sub(1, g.gather(pairs, 0))), -2));
  return g.mul(radius, g.op('Cos', [g.mul(g.gather(pairs, 1), 2 * Math.PI)]));
}

/** `samples` int32 classes for each row of logits. */
export function multinomial(g: GraphBuilder, stream: Value, logits: Value, samples: number): Value {
  const probabilities = g.op('Softmax', [g.cast(logits, 'float32')], { axis: -1 });
  const bounds = g.op('CumSum', [probabilities, g.scalar(-1, 'int64')]);
  const draws = uniform(g, stream, [g.shape(bounds, 0, -1), samples, 1]);
  // The last bound is left out, since rounding may leave it just under 1.
  const passed = g.lessOrEqual(g.unsqueeze(g.slice(bounds, [0], [-1], [-1]), [-2]), draws);
  return g.sum(g.cast(passed, 'int32'), [-1]);
}
