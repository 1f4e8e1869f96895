import { uniformAt } from '../../custom-ops/definitions/random.js';
import { randomStateOf } from '../../custom-ops/layers/blocks.js';
import type { GraphBuilder, IntList } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { float, int } from './arguments.js';
import { fillArguments, shapeToFill } from './creation.js';
import { lowering, type Lowering, type Lowerings } from './lowering.js';
import type { Site } from './site.js';

// ONNX's own random nodes cannot be seeded for each run, so these draw from `random_state` as DropBlock does.

/** Float32 in [0, 1). */
function uniform(g: GraphBuilder, op: Site, dims: IntList): Value {
  const shape = g.ints(dims);
  const index = g.reshape(g.iota(g.reduce('ReduceProd', shape)), shape);
  const [seed, step] = [0, 1].map((i) => g.gather(randomStateOf(g), i));
  return uniformAt(g, index, seed, step, g.scalar(op.around.stream, 'int64'));
}

/** By the Box-Muller transform. */
function standardNormal(g: GraphBuilder, op: Site, dims: IntList): Value {
  const pairs = uniform(g, op, [2, g.ints(dims)]);
  const radius = g.sqrt(g.mul(g.log(g.sub(1, g.gather(pairs, 0))), -2));
  return g.mul(radius, g.op('Cos', [g.mul(g.gather(pairs, 1), 2 * Math.PI)]));
}

function randomUniform(fallbackLow: number): Lowering {
  return lowering({
    inputs: [0, 1],
    args: { ...fillArguments, low: float(fallbackLow), high: float(1) },
    lower: (g, op, { low, high, ...args }) =>
      g.cast(g.add(g.mul(uniform(g, op, shapeToFill(g, op, args)), high - low), low), args.dtype),
  });
}

export const randomLowerings: Lowerings = {
  RandomUniform: { 2019: randomUniform(-1), 2024: randomUniform(0) },
  RandomNormal: lowering({
    inputs: [0, 1],
    args: { ...fillArguments, mean: float(0), std: float(1) },
    lower: (g, op, { mean, std, ...args }) =>
      g.cast(g.add(g.mul(standardNormal(g, op, shapeToFill(g, op, args)), std), mean), args.dtype),
  }),
  Multinomial: {
    2024: lowering({
      args: { sample_size: int(1, 1) },
      lower(g, op, { sample_size }) {
        const probabilities = g.op('Softmax', [g.cast(op.float(0), 'float32')], { axis: -1 });
        const bounds = g.op('CumSum', [probabilities, g.scalar(-1, 'int64')]);
        const draws = uniform(g, op, [g.shape(bounds, 0, -1), sample_size, 1]);
        // The last bound is left out, since rounding may leave it just under 1.
        const passed = g.lessOrEqual(g.unsqueeze(g.slice(bounds, [0], [-1], [-1]), [-2]), draws);
        return g.cast(g.sum(g.cast(passed, 'int32'), [-1]), 'int64');
      },
    }),
  },
};
