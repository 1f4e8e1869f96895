import { multinomial, standardNormal, uniform } from '../../../custom-ops/layers/random.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { float, int } from '../arguments.js';
import { fillArguments, shapeToFill } from './creation.js';
import { lowering, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

function streamOf(g: GraphBuilder, op: LoweringContext): Value {
  return g.scalar(op.around.stream, 'int64');
}

function randomUniform(fallbackLow: number): Lowering {
  return lowering({
    inputs: [0, 1],
    args: { ...fillArguments, low: float(fallbackLow), high: float(1) },
    lower: (g, op, { low, high, ...args }) =>
      g.cast(
        g.add(g.mul(uniform(g, streamOf(g, op), shapeToFill(g, op, args)), high - low), low),
        args.dtype,
      ),
  });
}

export const randomLowerings: Lowerings = {
  RandomUniform: { 2019: randomUniform(-1), 2024: randomUniform(0) },
  RandomNormal: lowering({
    inputs: [0, 1],
    args: { ...fillArguments, mean: float(0), std: float(1) },
    lower: (g, op, { mean, std, ...args }) =>
      g.cast(
        g.add(g.mul(standardNormal(g, streamOf(g, op), shapeToFill(g, op, args)), std), mean),
        args.dtype,
      ),
  }),
  Multinomial: {
    2024: lowering({
      args: { sample_size: int(1, 1) },
      lower: (g, op, { sample_size }) =>
        g.cast(multinomial(g, streamOf(g, op), op.float(0), sample_size), 'int64'),
    }),
  },
};
