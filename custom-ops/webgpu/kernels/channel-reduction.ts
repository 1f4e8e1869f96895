/** Reduces `[outer, channels, inner]` to one `vec4f` a channel, in two passes and in a fixed order. */
import type { AxisView, KernelContext } from '../kernel.js';
import { WORKGROUP_SIZE, type GpuTensor, type Launch } from '../launch.js';
import { teamOf } from '../shaders/team.js';
import { workgroupReduction } from '../shaders/wgsl.js';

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
  // With channels last, neighbouring threads take neighbouring channels. Otherwise a workgroup shares a large one.
  const team = teamOf(inner > 1 && loads >= 4 * WORKGROUP_SIZE);
  const chunks = Math.min(Math.max(Math.ceil(loads / (team.size * LOADS_PER_THREAD)), 1), MOST_CHUNKS);
  const partials = context.allocate('float32', [channels, chunks, 4]);
  context.dispatch({
    name,
    reads,
    writes: { partials: [partials, 'vec4f'] },
    sizes: { channels, inner, run: inner / width, loads, chunks },
    helpers: [...join, ...helpers, workgroupReduction('workgroup_join', 'vec4f', 'join(a, b)')],
    main: /* wgsl */ `
      for (var task = ${team.index}; task < p.channels * p.chunks; task += ${team.count}) {
        let channel = task % p.channels;
        let chunk = task / p.channels;
        var partial = vec4f();
        for (var j = chunk * ${team.size} + ${team.member}; j < p.loads; j += p.chunks * ${team.size}) {
          let i = (j / p.run * p.channels + channel) * p.run + j % p.run;
          partial = join(partial, ${width === 4 ? 'of_quad' : 'of_one'}(channel, i));
        }
        partial = ${team.join('workgroup_join', 'partial')};
        if (${team.member} == 0) { partials[channel * p.chunks + chunk] = partial; }
      }`,
    workgroups: team.workgroupsFor(channels * chunks),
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
  const [, chunks] = partials.dims;
  const team = teamOf(chunks >= WORKGROUP_SIZE);
  context.dispatch({
    ...launch,
    reads: { ...launch.reads, partials: [partials, 'vec4f'] },
    sizes: { channels, chunks },
    helpers: [...join, workgroupReduction('workgroup_join', 'vec4f', 'join(a, b)')],
    main: /* wgsl */ `
      for (var channel = ${team.index}; channel < p.channels; channel += ${team.count}) {
        var total = vec4f();
        for (var chunk = ${team.member}; chunk < p.chunks; chunk += ${team.size}) {
          total = join(total, partials[channel * p.chunks + chunk]);
        }
        total = ${team.join('workgroup_join', 'total')};
        if (${team.member} == 0) { ${launch.main} }
      }`,
    workgroups: team.workgroupsFor(channels),
  });
}
