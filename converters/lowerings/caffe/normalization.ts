import { range } from '../../../graph/shapes/dims.js';
import { flag, float } from '../arguments.js';
import { lowering, type Lowering } from '../lowering.js';
import { batchNorm, batchNormArguments, ORDER_2019 } from '../layers/normalization.js';

/** Keeps the root's gradient finite on a constant plane, and changes no value. */
const LEAST_VARIANCE = 1e-36;

const COUNT = 5;

export const normalizationLowerings: Record<string, Lowering> = {
  // BVLC Caffe divides its decaying sums by a decaying count of batches. With that count, the statistics are
  // right from the first step; a plain moving average at 0.999 needs thousands to forget where it started.
  CountingBatchNorm: lowering({
    inputs: [6, 6],
    weights: [1, 2, 3, 4, COUNT],
    statistics: [ORDER_2019.mean, ORDER_2019.variance, COUNT],
    keeps: 'shape',
    args: { ...batchNormArguments, momentum: float(0.999, 0, 1), eps: float(1e-5, 0) },
    lower(g, op, args) {
      const count = g.add(g.mul(op.weight(COUNT, [1], 'float32'), args.momentum), 1);
      op.advance(COUNT, count);
      return batchNorm(g, op, ORDER_2019, {
        ...args,
        epsilon: args.eps,
        momentum: 0,
        blend: (old, batch) => g.add(old, g.div(g.sub(batch, old), count)),
      });
    },
  }),
  MVN: lowering({
    args: { normalize_variance: flag(true), across_channels: flag(false), eps: float(1e-9, 0) },
    keeps: 'shape',
    lower(g, op, { normalize_variance, across_channels, eps }) {
      const x = op.withLeastRank(op.float(0), 2);
      const axes = range(across_channels ? 1 : 2, op.rank(x));
      const centred = g.sub(x, g.mean(x, axes, true));
      if (!normalize_variance) return centred;
      const variance = g.mean(g.mul(centred, centred), axes, true);
      return g.div(centred, g.add(g.sqrt(g.max(variance, LEAST_VARIANCE)), eps));
    },
  }),
};
