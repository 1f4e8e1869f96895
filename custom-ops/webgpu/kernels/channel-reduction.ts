/** Reduces `[outer, channels, inner]` to one `vec4f` a channel, in two passes and in a fixed order. */
import type { AxisView, KernelContext } from '../kernel.js';
import { clampWorkgroups, WORKGROUP_SIZE, type GpuTensor, type Launch } from '../launch.js';
import { workgroupReduction } from '../wgsl.js';

const LOADS_PER_THREAD = 16;
const MOST_CHUNKS = 1024;

export interface ChannelReduction {
  view: AxisView;
  /** WGSL for `join(a, b) -> vec4f`, whose neutral element is zero, and for what that calls. */
  join: string[];
}

/**
 * `helpers` define `of_one(channel, index)` and `of_quad(channel, i)`, each giving the `vec4f` of those elements.
 * The result is `[channels, chunks, 4]`.
 */
export function reduceChunks(
  context: KernelContext,
  { view, join }: ChannelReduction,
  { name, reads, helpers = [] }: Pick<Launch, 'name' | 'reads' | 'helpers'>,
): GpuTensor {
  const { outer, channels, inner } = view;
  const width = inner % 4 === 0 ? 4 : 1;
  const loads = (outer * inner) / width;
  // With channels last, neighbouring threads take neighbouring channels. Otherwise a workgroup shares one.
  const team = inner === 1 ? 1 : WORKGROUP_SIZE;
  const chunks = Math.min(Math.max(Math.ceil(loads / (team * LOADS_PER_THREAD)), 1), MOST_CHUNKS);
  const partials = context.allocate('float32', [channels, chunks, 4]);
  const [first, stride, member] =
    team === 1 ? ['thread', 'threads', '0'] : ['workgroup', 'workgroups', 'lane'];
  context.dispatch({
    name,
    reads,
    writes: { partials: [partials, 'vec4f'] },
    sizes: { channels, inner, run: inner / width, loads, chunks },
    helpers: [...join, ...helpers, workgroupReduction('workgroup_join', 'vec4f', 'join(a, b)')],
    main: /* wgsl */ `
      for (var task = ${first}; task < p.channels * p.chunks; task += ${stride}) {
        let channel = task % p.channels;
        let chunk = task / p.channels;
        var partial = vec4f();
        for (var j = chunk * ${team} + ${member}; j < p.loads; j += p.chunks * ${team}) {
          let i = (j / p.run * p.channels + channel) * p.run + j % p.run;
          partial = join(partial, ${width === 4 ? 'of_quad' : 'of_one'}(channel, i));
        }
        ${team === 1 ? '' : 'partial = workgroup_join(lane, partial);'}
        if (${member} == 0) { partials[channel * p.chunks + chunk] = partial; }
      }`,
    workgroups: clampWorkgroups((channels * chunks * team) / WORKGROUP_SIZE),
  });
  return partials;
}

/** Joins the chunks, then runs `launch.main` once for each `channel`, with its `total`. */
export function finishChannels(
  context: KernelContext,
  { view: { channels }, join }: ChannelReduction,
  partials: GpuTensor,
  launch: Omit<Launch, 'workgroups'>,
): void {
  context.dispatch({
    ...launch,
    reads: { ...launch.reads, partials: [partials, 'vec4f'] },
    sizes: { channels, chunks: partials.dims[1] },
    helpers: [...join, workgroupReduction('workgroup_join', 'vec4f', 'join(a, b)')],
    main: /* wgsl */ `
      for (var channel = workgroup; channel < p.channels; channel += workgroups) {
        var total = vec4f();
        for (var chunk = lane; chunk < p.chunks; chunk += WORKGROUP_SIZE) {
          total = join(total, partials[channel * p.chunks + chunk]);
        }
        total = workgroup_join(lane, total);
        if (lane == 0) { ${launch.main} }
      }`,
    workgroups: clampWorkgroups(channels),
  });
}
