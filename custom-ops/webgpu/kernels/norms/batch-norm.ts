/** Batch norm along any axis. `statistics` has four rows: the mean, its remainder, 1 / deviation, and the count. */
import { attribute as optional } from '../../../../graph/attributes.js';
import { range } from '../../../../graph/shapes/dims.js';
import { Activation } from '../../../definitions/step/normalization.js';
import {
  attribute,
  checkCounts,
  checkTypes,
  viewAtAxis,
  type Kernel,
  type KernelContext,
} from '../../kernel.js';
import type { Peers } from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { mapColumns, type Columns } from '../../shaders/columns.js';
import { floatsOf, reading, widthFor, writing, type Width } from '../../shaders/elements.js';
import { dispatchForEach, type Code } from '../../shaders/generate.js';
import { gatherRows, synchronizingPeers } from '../collectives.js';
import { activating, measureMoments, NORMALIZING, readingAll } from './moments.js';

/** A tensor as one column for each channel, or for each four. */
export interface Channels {
  count: number;
  columns: Columns;
  width: Width;
}

export function channelsOf(context: KernelContext, x: GpuTensor): Channels {
  checkTypes({ x }, 'float32', 'float16');
  const { outer, channels, inner } = viewAtAxis(context, x);
  const width = inner === 1 ? widthFor(channels, x) : 1;
  const columns = { outer: 1, length: outer * inner, inner: channels / width, run: Math.max(inner, 1) };
  return { count: channels, columns, width };
}

/** `norm_of(column)` and `count_of(column)` */
export function readingStatistics(statistics: GpuTensor, { columns, width }: Channels): Parts {
  const readers = /* wgsl */ `
    fn norm_of(column: u32) -> Norm {
      return Norm(statistics(column), statistics(p.channels + column), statistics(2 * p.channels + column));
    }
    fn count_of(column: u32) -> V { return statistics(3 * p.channels + column); }`;
  const sizes = { channels: columns.inner };
  return joined(floatsOf(width), reading('statistics', statistics, width), { sizes }, NORMALIZING, readers);
}

/** Joins the ranks' rows of `[mean, remainder, squares, count]`, in float64. */
function mergeMoments(rows: readonly Float32Array[], channels: number): Float32Array {
  const merged = new Float32Array(4 * channels);
  for (const channel of range(0, channels)) {
    let [mean, squares, count] = [0, 0, 0];
    for (const row of rows) {
      const [own, remainder, ownSquares, ownCount] = range(0, 4).map((k) => row[k * channels + channel]);
      if (ownCount === 0) continue;
      const [gap, share] = [own + remainder - mean, ownCount / (count + ownCount)];
      mean += gap * share;
      squares += ownSquares + gap * gap * count * share;
      count += ownCount;
    }
    [mean, mean - Math.fround(mean), squares, count].forEach(
      (value, k) => (merged[k * channels + channel] = value),
    );
  }
  return merged;
}

const MOMENTS = ['mean', 'remainder', 'squares', 'count'];

/** Runs `finish` on the moments of all ranks' batches. */
function measureOverRanks(
  context: KernelContext,
  peers: Peers,
  x: GpuTensor,
  channels: Channels,
  finish: Code,
): void {
  const { count, columns, width } = channels;
  const own = context.allocate('float32', [4, count]);
  const sizes = { channels: columns.inner };
  const stores = MOMENTS.map((name, k) => `own[${k} * p.channels + column] = ${name};`);
  const body = `let count = V(f32(p.terms)); ${stores.join(' ')}`;
  measureMoments(context, x, columns, width, { ...writing('own', own, width), sizes, body });
  const gather = gatherRows(context, peers);
  const all = context.exchange([own], own.dims, async ([values]) =>
    mergeMoments(await gather(values), count),
  );
  const loads = MOMENTS.map((name, k) => `let ${name} = merged(${k} * p.channels + column);`);
  const parts = joined(floatsOf(width), reading('merged', all, width), finish);
  const task = `let column = i; ${loads.join(' ')} ${finish.body}`;
  dispatchForEach(context, columns.inner, { ...parts, body: task }, 'statistics');
}

function measure(
  context: KernelContext,
  channels: Channels,
  [x, , , oldMean, oldVariance]: GpuTensor[],
): GpuTensor[] {
  const { count, columns, width } = channels;
  const [mean, variance] = [oldMean, oldVariance].map(({ dims }) => context.allocate('float32', dims));
  const statistics = context.allocate('float32', [4, count]);
  const [epsilon, momentum] = ['epsilon', 'momentum'].map((name) => attribute(context, name, 'float'));
  const finish = {
    ...joined(
      readingAll({ old_mean: oldMean, old_variance: oldVariance }, width),
      ...[writing('new_mean', mean, width), writing('new_variance', variance, width)],
      writing('statistics', statistics, width),
      { sizes: { channels: columns.inner }, floats: { epsilon, momentum } },
    ),
    body: /* wgsl */ `
      let variance = squares / max(count, V(1));
      statistics[column] = mean;
      statistics[p.channels + column] = remainder;
      statistics[2 * p.channels + column] = inverseSqrt(variance + p.epsilon);
      statistics[3 * p.channels + column] = count;
      let kept = select(V(1), V(p.momentum), count > V());
      new_mean[column] = kept * old_mean(column) + (1 - kept) * mean;
      new_variance[column] = kept * old_variance(column) + (1 - kept) * variance;`,
  };
  const peers = synchronizingPeers(context);
  if (peers) measureOverRanks(context, peers, x, channels, finish);
  else
    measureMoments(context, x, columns, width, {
      ...finish,
      body: `let count = V(f32(p.terms)); ${finish.body}`,
    });
  return [mean, variance, statistics];
}

/** With a sixth input, that is added and a Relu follows. */
export const batchNorm: Kernel = (context, inputs) => {
  const [x, scale, bias, mean, variance, residual] = inputs;
  const channels = channelsOf(context, x);
  const { count, columns, width } = channels;
  const perChannel = { scale, bias, running_mean: mean, running_var: variance };
  checkTypes(perChannel, 'float32');
  checkCounts(perChannel, count);
  if (residual) checkCounts({ residual }, columns.length * count);

  const measured = measure(context, channels, inputs);
  const activation = residual
    ? Activation.relu
    : optional(context.node, 'activation', 'int', Activation.none);
  const code = {
    ...joined(
      readingStatistics(measured[2], channels),
      readingAll({ x, scale, bias, residual }, width),
      activating(activation),
    ),
    prelude: 'let norm = norm_of(column); let gain = scale(column); let shift = bias(column);',
    body: `let value = activated(normalized(x(i), norm) * gain + shift ${residual ? '+ residual(i)' : ''});`,
  };
  return [
    mapColumns(context, context.allocate(x.type, x.dims), width, columns, code, 'normalize'),
    ...measured,
  ];
};
