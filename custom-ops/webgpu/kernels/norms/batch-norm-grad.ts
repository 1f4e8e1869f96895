import { elementCount } from '../../../../graph/tensor/tensor.js';
import type { AxisView, KernelContext, Peers } from '../../kernel.js';
import { checkCounts, checkTypes, viewAtAxis } from '../../kernel.js';
import { workgroupsFor, type GpuTensor, type Launch } from '../../launch.js';
import { asQuads, channelFinder, ELEMENTS, gather, loader, quadCount, storer } from '../../shaders/wgsl.js';
import { NORMALIZE } from './batch-norm.js';
import { finishChannels, reduceChunks } from '../channel-reduction.js';
import { downloadFloats, gatherRows, synchronizingPeers } from '../collectives.js';

/** What gives a shader `load_slope(i)`: dy, but where the result `y` of a Relu after the batch norm is not positive. */
function upstream(dy: GpuTensor, y?: GpuTensor): { reads: Launch['reads']; helpers: string[] } {
  const slope = y ? 'select(vec4f(), load_dy(i), load_y(i) > vec4f())' : 'load_dy(i)';
  return {
    reads: { dy: asQuads(dy), ...(y && { y: asQuads(y) }) },
    helpers: [
      loader('dy', dy),
      y ? loader('y', y) : '',
      `fn load_slope(i: u32) -> vec4f { return ${slope}; }`,
    ],
  };
}

export async function batchNormGrad(context: KernelContext, inputs: GpuTensor[]): Promise<GpuTensor[]> {
  const [dy, x, scale, statistics, y = dy] = inputs;
  const view = viewAtAxis(context, x);
  checkTypes({ x }, 'float32', 'float16');
  checkTypes({ dy }, x.type);
  checkTypes({ scale, statistics }, 'float32');
  checkCounts({ dy, y }, elementCount(x.dims));
  checkCounts({ scale }, view.channels);
  checkCounts({ statistics }, 4 * view.channels);

  const own = parameterGradients(context, view, inputs);
  const peers = synchronizingPeers(context);
  const totals = peers ? await sumOverRanks(context, peers, own) : own;
  return [inputGradient(context, view, inputs, totals), ...own];
}

/** `dscale` and `dbias`, over this rank's batch. */
function parameterGradients(
  context: KernelContext,
  view: AxisView,
  [dy, x, scale, statistics, y]: GpuTensor[],
): GpuTensor[] {
  const reduction = { view, join: ['fn join(a: vec4f, b: vec4f) -> vec4f { return a + b; }'] };
  const sums = /* wgsl */ `
    fn of_one(channel: u32, index: u32) -> vec4f {
      let slope = load_slope(index / 4)[index % 4];
      return vec4(slope * normalized(load_x(index / 4), vec4(channel))[index % 4], slope, 0, 0);
    }
    fn of_quad(channel: u32, i: u32) -> vec4f {
      let slope = load_slope(i);
      return vec4(dot(slope, normalized(load_x(i), vec4(channel))), dot(slope, vec4(1f)), 0, 0);
    }`;
  const { reads, helpers } = upstream(dy, y);
  const partials = reduceChunks(context, reduction, {
    name: 'SyncBatchNormGrad/sums',
    reads: { ...reads, x: asQuads(x), statistics: [statistics, 'f32'] },
    helpers: [NORMALIZE, ...helpers, loader('x', x), sums],
  });
  const [dscale, dbias] = [0, 1].map(() => context.allocate('float32', scale.dims));
  finishChannels(context, reduction, partials, {
    name: 'SyncBatchNormGrad/parameters',
    reads: {},
    writes: { dscale: [dscale, 'f32'], dbias: [dbias, 'f32'] },
    main: 'dscale[channel] = total.x; dbias[channel] = total.y;',
  });
  return [dscale, dbias];
}

async function sumOverRanks(context: KernelContext, peers: Peers, own: GpuTensor[]): Promise<GpuTensor[]> {
  const [dscale, dbias] = await Promise.all(own.map((tensor) => downloadFloats(context, tensor)));
  const rows = await gatherRows(context, peers, Float32Array.from([...dscale, ...dbias]));
  const sums = rows[0].map((_, i) => rows.reduce((sum, row) => sum + row[i], 0));
  const halves = [sums.subarray(0, dscale.length), sums.subarray(dscale.length)];
  return halves.map((data) => context.upload({ type: 'float32', dims: [data.length], data }));
}

function inputGradient(
  context: KernelContext,
  view: AxisView,
  [dy, x, scale, statistics, y]: GpuTensor[],
  [dscale, dbias]: GpuTensor[],
): GpuTensor {
  const dx = context.allocate(x.type, x.dims);
  const quads = quadCount(elementCount(x.dims));
  const { reads, helpers } = upstream(dy, y);
  const perChannel = (name: string): string => gather('channels', (channel) => `${name}[${channel}]`);
  context.dispatch({
    name: 'SyncBatchNormGrad/input',
    reads: {
      ...reads,
      x: asQuads(x),
      scale: [scale, 'f32'],
      statistics: [statistics, 'f32'],
      dscale: [dscale, 'f32'],
      dbias: [dbias, 'f32'],
    },
    writes: { dx: asQuads(dx) },
    sizes: { quads, channels: view.channels, inner: view.inner },
    helpers: [ELEMENTS, NORMALIZE, channelFinder(view), ...helpers, loader('x', x), storer('dx', dx)],
    main: /* wgsl */ `
      for (var i = thread; i < p.quads; i += threads) {
        let channels = channels_of(i);
        let through_moments = normalized(load_x(i), channels) * ${perChannel('dscale')} + ${perChannel('dbias')};
        let gain = ${perChannel('scale')} * inverse_deviation(channels);
        store_dx(i, gain * (load_slope(i) - through_moments / statistic(3, channels)));
      }`,
    workgroups: workgroupsFor(quads),
  });
  return dx;
}
