import { dropBlock, dropout, type DropBlockOptions } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder, Operand } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { dataFormat, described, flag, float, int, type Argument, type Described } from '../arguments.js';
import { imageHint } from '../hint.js';
import { lowering, NO_FLOAT64, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

// In each of these, replacing the DropBlock2d node by Identity gives the test phase. The trainer relies on it.

function keepProbabilityOf(g: GraphBuilder, op: LoweringContext, dropped: number | Described): Operand {
  const probability = op.scalar(dropped, 'float32');
  return typeof probability === 'number' ? 1 - probability : g.sub(1, probability);
}

function dropBlocks(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  options: Omit<DropBlockOptions, 'stream'>,
): Value {
  const map = options.channelsLast ? x.dims!.slice(1, 3) : x.dims!.slice(2);
  if (map.some((size) => typeof size === 'number' && size < options.blockSize)) {
    op.fail(`a block of ${options.blockSize} is larger than the map ${formatDims(map)}`);
  }
  return dropBlock(g, x, { ...options, stream: op.around.stream });
}

function dropElements(g: GraphBuilder, op: LoweringContext, dropped: number | Described): Value {
  if (!op.training) return op.input(0);
  return dropout(g, op.float(0), {
    keepProbability: keepProbabilityOf(g, op, dropped),
    stream: op.around.stream,
  });
}

function dropSamples(
  g: GraphBuilder,
  op: LoweringContext,
  dropped: number | Described,
  decrement: number,
): Value {
  if (!op.training) return op.input(0);
  const x = op.float(0);
  const ones = g.filled(
    op.shape(x).map((size, axis) => (axis === 0 ? size : 1)),
    1,
    x.type,
  );
  const keepProbability = keepProbabilityOf(g, op, dropped);
  return g.mul(x, dropout(g, ones, { keepProbability, decrement, stream: op.around.stream }));
}

const common = { viaFloat32: NO_FLOAT64, keeps: 'shape' } as const;
const probability = (fallback: number): Argument<number | Described> => described(float(fallback, 0, 1));

export const dropoutLowerings: Lowerings = {
  DropBlock2d: lowering({
    ...common,
    args: {
      block_size: int(7, 1),
      keep_prob: probability(0.9),
      alpha: float(1, 0),
      decrement: float(0, 0),
      data_format: dataFormat,
    },
    expects: (args) => [imageHint(args.data_format)],
    lower(g, op, { block_size, keep_prob, alpha, decrement, data_format }) {
      if (!op.training) return op.input(0);
      return dropBlocks(g, op, op.withRank(op.float(0), 4), {
        blockSize: block_size,
        keepProbability: op.scalar(keep_prob, 'float32'),
        channelsLast: data_format === 'NHWC',
        scaleByCount: true,
        alpha,
        decrement,
      });
    },
  }),
  DropBlock: lowering({
    ...common,
    args: { block_size: int(7, 1), ratio: probability(0.1), data_format: dataFormat },
    expects: (args) => [imageHint(args.data_format)],
    lower(g, op, { block_size, ratio, data_format }) {
      if (!op.training) return op.input(0);
      const x = op.withRank(op.float(0), 4);
      const channelsLast = data_format === 'NHWC';
      // In the 2024 release, the channels of a sample share one mask.
      const ones = g.filled(op.shape(x).with(channelsLast ? 3 : 1, 1), 1, x.type);
      const keepProbability = keepProbabilityOf(g, op, ratio);
      return g.mul(x, dropBlocks(g, op, ones, { blockSize: block_size, keepProbability, channelsLast }));
    },
  }),
  Dropout: {
    2019: lowering({
      ...common,
      args: { prob: probability(0.5), scale: flag(true) },
      lower(g, op, { prob, scale }) {
        const y = dropElements(g, op, prob);
        if (scale) return y;
        const keep = keepProbabilityOf(g, op, prob);
        return g.mul(y, typeof keep === 'number' ? keep : g.cast(keep, y.type));
      },
    }),
    2024: lowering({
      ...common,
      args: { ratio: probability(0.5) },
      lower: (g, op, { ratio }) => dropElements(g, op, ratio),
    }),
  },
  DropPath: {
    2019: lowering({
      ...common,
      args: { prob: probability(0.2), increment: float(0, 0) },
      lower: (g, op, { prob, increment }) => dropSamples(g, op, prob, increment),
    }),
    2024: lowering({
      ...common,
      args: { ratio: probability(0.2) },
      lower: (g, op, { ratio }) => dropSamples(g, op, ratio, 0),
    }),
  },
};
