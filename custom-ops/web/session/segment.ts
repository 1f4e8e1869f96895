import { describeNode } from '../../../graph/attributes.js';
import { InputError } from '../../../graph/errors.js';
import type { Gpu } from '../../webgpu/device/gpu.js';
import { Slot } from '../../webgpu/device/slot.js';
import { findKernel } from '../../webgpu/kernels/index.js';
import { Recording } from '../../webgpu/recording/recording.js';
import { hostInputsOf, trace, type Feed, type TraceOptions } from '../../webgpu/recording/trace.js';
import type { KernelStage } from '../partition/partition.js';
import type { RunnableStage } from './program.js';

/** Recordings share their buffers, so one costs little more than its bind groups. */
const MOST_RECORDINGS = 32;

/** A stretch of nodes that our kernels run. It is recorded once for each set of shapes, and then replayed. */
export class Segment implements RunnableStage {
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];

  /** The inputs whose values a recording depends on, such as the sizes that a Resize is fed. */
  private readonly settings: ReadonlySet<string>;
  /** The one used last comes last. */
  private readonly recordings = new Map<string, Recording>();
  private readonly constants = new Map<string, Slot>();

  constructor(
    private readonly stage: KernelStage,
    private readonly options: Omit<TraceOptions, 'largest'>,
  ) {
    const { inputs, outputs, nodes, initializers } = stage.graph;
    [this.inputs, this.outputs] = [inputs, outputs].map((values) => values.map(({ name }) => name));
    this.settings = new Set(nodes.flatMap(hostInputsOf));
    // A copy, so that a small constant does not keep the whole model's bytes alive.
    for (const [name, tensor] of initializers)
      initializers.set(name, { ...tensor, data: tensor.data.slice() });
    for (const node of nodes) {
      const count = findKernel(node)?.inputs;
      if (count !== undefined && (node.inputs.length !== count || node.inputs.includes('')))
        throw new InputError(`${describeNode(node)} needs ${count} inputs.`);
    }
  }

  async run(gpu: Gpu, inputs: Slot[]): Promise<Slot[]> {
    const feeds: Feed[] = [...inputs];
    for (const [i, slot] of inputs.entries()) {
      if (!this.settings.has(this.inputs[i])) continue;
      const { type, dims, data } = await slot.onCpu();
      feeds[i] = { type, dims, constant: { type, dims, data: data.slice() } };
    }
    const recording = await this.recordingFor(gpu, feeds);
    const given = new Map(this.inputs.map((name, i) => [name, inputs[i]]));
    return recording.run((name) => given.get(name) ?? this.constant(gpu, name));
  }

  private constant(gpu: Gpu, name: string): Slot {
    if (!this.constants.has(name))
      this.constants.set(name, Slot.ofData(gpu, this.stage.graph.initializers.get(name)!));
    return this.constants.get(name)!;
  }

  private async recordingFor(gpu: Gpu, feeds: readonly Feed[]): Promise<Recording> {
    const { recordings } = this;
    const key = feeds.map(({ dims, constant }) => (constant ? `${dims}=${constant.data}` : dims)).join(' ');
    let recording = recordings.get(key);
    if (!recording) {
      const { tape, outputs } = await trace(this.stage, feeds, {
        ...this.options,
        largest: gpu.largestBinding,
      });
      recording = await Recording.create(gpu, tape, outputs);
      await gpu.confirmBuffers();
    }
    recordings.delete(key);
    recordings.set(key, recording);
    if (recordings.size > MOST_RECORDINGS) {
      const [[oldest, stale]] = recordings;
      stale.release();
      recordings.delete(oldest);
    }
    return recording;
  }
}
