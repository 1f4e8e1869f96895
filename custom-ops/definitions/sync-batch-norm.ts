import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { typeOf } from '../../graph/shapes/rule.js';
import { sumBlocks } from './losses/blocked-sum.js';
import { channelView } from './channel-view.js';
import { CustomOp, DOMAIN, TRAINING_DOMAIN } from './custom-op.js';

const data: TensorType = { type: 'float16' };
const float32: TensorType = { type: 'float32' };
const groupAttributes = { axis: 'int', synchronize: 'int', ranks: 'ints' } as const;

/** Arithmetic in float32 on data as `[outer, C, inner]` and per-channel values as `[1, C, 1]`. */
interface Channels {
  count: Value;
  data(tensor: Value): Value;
  perChannel(vector: Value): Value;
  sum(tensor: Value): Value;
  toData(tensor: Value): Value;
  toVector(perChannel: Value): Value;
}

function channelsOf(g: GraphBuilder, x: Value, axis: Value): Channels {
  const view = channelView(g, x, axis);
  return {
    count: g.cast(g.mul(view.outer, view.inner), 'float32'),
    data: (tensor) => g.reshape(g.cast(tensor, 'float32'), view.shape),
    perChannel: (vector) => g.reshape(vector, [1, view.channels, 1]),
    sum: (tensor) => g.unsqueeze(g.sum(sumBlocks(g, g.sum(tensor, [2])), [0]), [0, 2]),
    toData: (tensor) => g.op('CastLike', [g.reshape(tensor, g.shape(x)), x]),
    toVector: (perChannel) => g.reshape(perChannel, view.channels),
  };
}

export const syncBatchNorm = new CustomOp({
  domain: DOMAIN,
  name: 'SyncBatchNorm',
  doc: 'Batch normalisation with the statistics of the batch. As a function it sees one rank.',
  inputs: { x: data, scale: float32, bias: float32, running_mean: float32, running_var: float32 },
  outputs: ['y', 'running_mean_next', 'running_var_next', 'statistics'],
  attributes: { ...groupAttributes, epsilon: 'float', momentum: 'float' },
  shapes: ({ inputs: [x, scale] }) => {
    const channels = scale.dims?.length === 1 ? scale.dims[0] : null;
    return [typeOf(x), ...[[channels], [channels], [4, channels]].map((dims) => ({ ...float32, dims }))];
  },
  body(g, { x, scale, bias, running_mean, running_var, axis, epsilon, momentum }) {
    const c = channelsOf(g, x, axis);
    const average = (tensor: Value): Value => g.div(c.sum(tensor), g.max(c.count, 1));
    const values = c.data(x);
    const estimate = average(values);
    const offsets = g.sub(values, estimate);
    const correction = average(offsets);
    const mean = g.add(estimate, correction);
    const remainder = g.sub(correction, g.sub(mean, estimate));
    const centred = g.sub(offsets, correction);
    const variance = average(g.mul(centred, centred));
    const invStd = g.div(1, g.sqrt(g.add(variance, epsilon)));
    const y = g.add(g.mul(centred, g.mul(invStd, c.perChannel(scale))), c.perChannel(bias));

    const old = g.where(g.greater(c.count, 0), momentum, 1);
    const updated = (running: Value, batch: Value): Value =>
      c.toVector(g.add(g.mul(old, c.perChannel(running)), g.mul(g.sub(1, old), batch)));
    const rows = [mean, remainder, invStd, g.expand(c.count, g.shape(mean))].map(c.toVector);
    const statistics = g.concat(
      rows.map((row) => g.unsqueeze(row, [0])),
      0,
    );
    return [c.toData(y), updated(running_mean, mean), updated(running_var, variance), statistics];
  },
});

export const syncBatchNormGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'SyncBatchNormGrad',
  doc: 'The gradients of SyncBatchNorm. As a function it sees one rank.',
  inputs: { dy: data, x: data, scale: float32, statistics: float32 },
  outputs: ['dx', 'dscale', 'dbias'],
  attributes: groupAttributes,
  shapes: ({ inputs: [, x, , statistics] }) => {
    const perChannel = { ...float32, dims: [statistics.dims?.[1] ?? null] };
    return [typeOf(x), perChannel, perChannel];
  },
  body(g, { dy, x, scale, statistics, axis }) {
    const c = channelsOf(g, x, axis);
    const [mean, remainder, invStd, count] = [0, 1, 2, 3].map((row) =>
      c.perChannel(g.gather(statistics, row)),
    );
    const normalised = g.mul(g.sub(g.sub(c.data(x), mean), remainder), invStd);
    const upstream = c.data(dy);
    const dbias = c.sum(upstream);
    const dscale = c.sum(g.mul(upstream, normalised));
    const throughStatistics = g.div(g.add(dbias, g.mul(normalised, dscale)), g.max(count, 1));
    const dx = g.mul(g.sub(upstream, throughStatistics), g.mul(c.perChannel(scale), invStd));
    return [c.toData(dx), c.toVector(dscale), c.toVector(dbias)];
  },
});
