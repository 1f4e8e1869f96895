import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { writeModel } from '../../../graph/onnx/write.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import type { Gpu } from '../../webgpu/device/gpu.js';
import { Slot } from '../../webgpu/device/slot.js';
import type { PieceStage } from '../partition/partition.js';
import { fitsGpuTensor, prefersGpu } from '../partition/placement.js';
import { exclusively, openSession, type Runtime } from '../runtimes.js';
import type { RunnableStage } from './program.js';

/** A feed this short may be a size or a scale, which onnxruntime wants on the CPU. */
const LONGEST_CPU_FEED = 8;

/** A stretch of standard nodes in a session of onnxruntime's. */
export class Piece implements RunnableStage {
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];

  private constructor(
    private readonly runtime: Runtime,
    readonly session: InferenceSession,
    private readonly onGpu: boolean,
  ) {
    ({ inputNames: this.inputs, outputNames: this.outputs } = session);
  }

  static async create(
    runtime: Runtime,
    { target, model, cpuNodes, layout }: PieceStage,
    options: InferenceSession.SessionOptions,
  ): Promise<Piece> {
    const onGpu = target === 'webgpu';
    const resident = model.graph.outputs.filter(({ type }) => onGpu && prefersGpu(type));
    const session = await openSession(runtime, writeModel(model), {
      ...options,
      executionProviders: [
        onGpu ? { name: 'webgpu', preferredLayout: layout, forceCpuNodeNames: cpuNodes } : 'wasm',
      ],
      preferredOutputLocation: Object.fromEntries(resident.map(({ name }) => [name, 'gpu-buffer'])),
    });
    return new Piece(runtime, session, onGpu);
  }

  async run(gpu: Gpu, inputs: Slot[], options: InferenceSession.RunOptions): Promise<Slot[]> {
    const tensors = await Promise.all(inputs.map((input) => this.feedFrom(input)));
    const feeds = Object.fromEntries(this.inputs.map((name, i) => [name, tensors[i]]));
    gpu.submit();
    const results = await exclusively(this.runtime, () => this.session.run(feeds, options));
    return this.outputs.map((name) =>
      Slot.ofTensor(gpu, results[name], () => {
        // A copy from it may still be pending.
        gpu.submit();
        results[name].dispose();
      }),
    );
  }

  release(): Promise<void> {
    return exclusively(this.runtime, () => this.session.release());
  }

  private async feedFrom(slot: Slot): Promise<Tensor> {
    const { type, dims } = slot;
    const count = elementCount(dims);
    const wantsGpu = slot.isOnCpu ? prefersGpu(type) && count > LONGEST_CPU_FEED : fitsGpuTensor(type);
    if (this.onGpu && count > 0 && wantsGpu) {
      const dataType = type as Tensor.GpuBufferDataTypes;
      return this.runtime.Tensor.fromGpuBuffer(slot.atStartOfBuffer().buffer, { dataType, dims });
    }
    return new this.runtime.Tensor(type, (await slot.onCpu()).data as Tensor.DataType, dims);
  }
}
