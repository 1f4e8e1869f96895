/**
 * Moments travel as `(count, mean - pivot, centred sum of squares, pivot)`. The pivot is the channel's first
 * element, so data far from zero loses nothing to the size of its mean.
 */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import type { AxisView, KernelContext, Peers } from '../../kernel.js';
import { attribute, checkCounts, checkTypes, viewAtAxis } from '../../kernel.js';
import { workgroupsFor, type GpuTensor } from '../../launch.js';
import { asQuads, channelFinder, ELEMENTS, FLOATS, gather, loader, quadCount, storer } from '../../shaders/wgsl.js';
import { finishChannels, reduceChunks, type ChannelReduction } from '../channel-reduction.js';
import { downloadFloats, gatherRows, synchronizingPeers } from '../collectives.js';

const JOIN_MOMENTS = /* wgsl */ `
  fn join(a: vec4f, b: vec4f) -> vec4f {
    let count = a.x + b.x;
    let share = b.x / max(count, 1);
    let gap = b.y - a.y;
    return vec4(count, a.y + gap * share, a.z + b.z + gap * a.x * share * gap, select(b.w, a.w, a.x > 0));
  }`;

/** `normalized(quad, channels)` and `inverse_deviation(channels)`, from the binding `statistics`. */
export const NORMALIZE = /* wgsl */ `
  fn statistic(row: u32, channels: vec4u) -> vec4f {
    return ${gather('channels', (channel) => `statistics[row * p.channels + ${channel}]`)};
  }
  fn inverse_deviation(channels: vec4u) -> vec4f { return statistic(2, channels); }
  fn normalized(quad: vec4f, channels: vec4u) -> vec4f {
    let centred = bitcast<vec4f>(bitcast<vec4u>(quad - statistic(0, channels)) | vec4(p.zero));
    return (centred - statistic(1, channels)) * inverse_deviation(channels);
  }`;

/** With `rectifies`, a Relu follows. */
export async function batchNorm(
  context: KernelContext,
  inputs: GpuTensor[],
  rectifies: boolean = false,
): Promise<GpuTensor[]> {
  const [x, scale, bias, mean, variance] = inputs;
  const view = viewAtAxis(context, x);
  const perChannel = { scale, bias, running_mean: mean, running_var: variance };
  checkTypes({ x }, 'float32', 'float16');
  checkTypes(perChannel, 'float32');
  checkCounts(perChannel, view.channels);

  const reduction = { view, join: [FLOATS, JOIN_MOMENTS] };
  const peers = synchronizingPeers(context);
  const local = measureMoments(context, reduction, x);
  const moments = peers ? await mergeOverRanks(context, peers, local) : local;
  const [meanNext, varianceNext, statistics] = writeStatistics(context, reduction, moments, mean, variance);
  return [normalize(context, view, inputs, statistics, rectifies), meanNext, varianceNext, statistics];
}

function measureMoments(context: KernelContext, reduction: ChannelReduction, x: GpuTensor): GpuTensor {
  const moments = /* wgsl */ `
    fn x_at(index: u32) -> f32 { return load_x(index / 4)[index % 4]; }
    fn of_one(channel: u32, index: u32) -> vec4f {
      let pivot = x_at(channel * p.inner);
      return vec4(1, x_at(index) - pivot, 0, pivot);
    }
    fn of_quad(channel: u32, i: u32) -> vec4f {
      let pivot = x_at(channel * p.inner);
      let shifted = load_x(i) - pivot;
      let mean = sum_of(shifted) / 4;
      return vec4(4, mean, dot(shifted - mean, shifted - mean), pivot);
    }`;
  const launch = {
    name: 'SyncBatchNorm/moments',
    reads: { x: asQuads(x) },
    helpers: [loader('x', x), moments],
  };
  return reduceChunks(context, reduction, launch);
}

/** Joins moments that have different pivots, in float64. */
function mergeMoments(parts: Float32Array[]): number[] {
  let [count, mean, squares] = [0, 0, 0];
  for (const [partCount, offset, partSquares, pivot] of parts.filter(([size]) => size > 0)) {
    const gap = pivot + offset - mean;
    const share = partCount / (count + partCount);
    mean += gap * share;
    squares += partSquares + gap * gap * count * share;
    count += partCount;
  }
  return [count, mean - Math.fround(mean), squares, mean];
}

async function mergeOverRanks(context: KernelContext, peers: Peers, partials: GpuTensor): Promise<GpuTensor> {
  const [channels, chunks] = partials.dims;
  const entry = (moments: Float32Array, i: number): Float32Array => moments.subarray(4 * i, 4 * i + 4);
  const mergeEach = (partsOf: (channel: number) => Float32Array[]): Float32Array =>
    Float32Array.from(
      Array.from({ length: channels }, (_, channel) => mergeMoments(partsOf(channel))).flat(),
    );

  const local = await downloadFloats(context, partials);
  const own = mergeEach((channel) =>
    Array.from({ length: chunks }, (_, i) => entry(local, channel * chunks + i)),
  );
  const rows = await gatherRows(context, peers, own);
  const data = mergeEach((channel) => rows.map((row) => entry(row, channel)));
  return context.upload({ type: 'float32', dims: [channels, 1, 4], data });
}

function writeStatistics(
  context: KernelContext,
  reduction: ChannelReduction,
  moments: GpuTensor,
  mean: GpuTensor,
  variance: GpuTensor,
): GpuTensor[] {
  const [meanNext, varianceNext] = [mean, variance].map(({ dims }) => context.allocate('float32', dims));
  const statistics = context.allocate('float32', [4, reduction.view.channels]);
  finishChannels(context, reduction, moments, {
    name: 'SyncBatchNorm/statistics',
    reads: { old_mean: [mean, 'f32'], old_variance: [variance, 'f32'] },
    writes: {
      new_mean: [meanNext, 'f32'],
      new_variance: [varianceNext, 'f32'],
      statistics: [statistics, 'f32'],
    },
    floats: {
      epsilon: attribute(context, 'epsilon', 'float'),
      momentum: attribute(context, 'momentum', 'float'),
    },
    main: /* wgsl */ `
      let count = total.x;
      let mean = rounded(total.w + total.y);
      let variance = total.z / max(count, 1);
      statistics[channel] = mean;
      statistics[p.channels + channel] = total.y - rounded(mean - total.w);
      statistics[2 * p.channels + channel] = inverseSqrt(variance + p.epsilon);
      statistics[3 * p.channels + channel] = count;

      let old = vec2(old_mean[channel], old_variance[channel]);
      let next = select(old, p.momentum * old + (1 - p.momentum) * vec2(mean, variance), count > 0);
      new_mean[channel] = next.x;
      new_variance[channel] = next.y;`,
  });
  return [meanNext, varianceNext, statistics];
}

function normalize(
  context: KernelContext,
  view: AxisView,
  [x, scale, bias]: GpuTensor[],
  statistics: GpuTensor,
  rectifies: boolean,
): GpuTensor {
  const y = context.allocate(x.type, x.dims);
  const quads = quadCount(elementCount(x.dims));
  context.dispatch({
    name: 'SyncBatchNorm/normalize',
    reads: { x: asQuads(x), scale: [scale, 'f32'], bias: [bias, 'f32'], statistics: [statistics, 'f32'] },
    writes: { y: asQuads(y) },
    sizes: { quads, channels: view.channels, inner: view.inner },
    helpers: [ELEMENTS, NORMALIZE, channelFinder(view), loader('x', x), storer('y', y)],
    main: /* wgsl */ `
      for (var i = thread; i < p.quads; i += threads) {
        let channels = channels_of(i);
        let gain = ${gather('channels', (channel) => `scale[${channel}]`)};
        let shift = ${gather('channels', (channel) => `bias[${channel}]`)};
        let result = normalized(load_x(i), channels) * gain + shift;
        store_y(i, ${rectifies ? 'select(result, vec4f(), result < vec4f())' : 'result'});
      }`,
    workgroups: workgroupsFor(quads),
  });
  return y;
}
