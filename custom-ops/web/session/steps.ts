/** The two kinds of step in a plan, ready to run: one of our kernels, and a piece in an onnxruntime session. */
import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { describeNode } from '../../../graph/attributes.js';
import { InputError } from '../../../graph/errors.js';
import type { Node } from '../../../graph/model.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { writeModel } from '../../../graph/onnx/write.js';
import type { Gpu } from '../../webgpu/device/gpu.js';
import { check, type KernelContext, type Peers } from '../../webgpu/kernel.js';
import { findKernel } from '../../webgpu/kernels/index.js';
import type { GpuTensor } from '../../webgpu/launch.js';
import { fitsGpuTensor, prefersGpu } from '../plan/placement.js';
import type { PieceStep } from '../plan/plan.js';
import { exclusively, type Runtime } from '../runtimes.js';
import { Slot } from './slot.js';

export interface RunnableStep {
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  run(gpu: Gpu, inputs: Slot[], options: InferenceSession.RunOptions): Promise<Slot[]>;
}

export class KernelCall implements RunnableStep {
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];

  constructor(
    private readonly node: Node,
    private readonly peers?: Peers,
  ) {
    ({ inputs: this.inputs, outputs: this.outputs } = node);
    const kernel = findKernel(node)!;
    if (node.inputs.length !== kernel.inputs || node.inputs.includes('')) {
      throw new InputError(`${describeNode(node)} needs ${kernel.inputs} inputs.`);
    }
  }

  async run(gpu: Gpu, inputs: Slot[]): Promise<Slot[]> {
    const made = new Set<GpuTensor>();
    try {
      const tensors = inputs.map((input) => input.onGpu());
      const results = await findKernel(this.node)!.run(this.context(gpu, made), tensors);
      check(this.outputs.length <= results.length, `It has at most ${results.length} outputs.`);
      const kept = results.slice(0, this.outputs.length);
      for (const tensor of kept) made.delete(tensor);
      return kept.map((tensor) => Slot.ofPooled(gpu, tensor));
    } catch (cause) {
      if (!(cause instanceof InputError)) throw cause;
      throw new InputError(`${describeNode(this.node)}: ${cause.message}`, { cause });
    } finally {
      gpu.submit();
      for (const tensor of made) gpu.free(tensor);
    }
  }

  private context(gpu: Gpu, made: Set<GpuTensor>): KernelContext {
    const tracked = (tensor: GpuTensor): GpuTensor => (made.add(tensor), tensor);
    return {
      node: this.node,
      peers: this.peers,
      allocate: (type, dims) => tracked(gpu.allocate(type, dims)),
      upload: (data) => tracked(gpu.upload(data)),
      download: (tensor) => gpu.download(tensor),
      dispatch: (launch) => gpu.dispatch(launch),
    };
  }
}

/** A feed this short may be a size or a scale, which onnxruntime wants on the CPU. */
const LONGEST_CPU_FEED = 8;

export class Piece implements RunnableStep {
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
    { target, model, cpuNodes, layout }: PieceStep,
    options: InferenceSession.SessionOptions,
  ): Promise<Piece> {
    const onGpu = target === 'webgpu';
    const resident = model.graph.outputs.filter(({ type }) => onGpu && prefersGpu(type));
    const session = await exclusively(runtime, () =>
      runtime.InferenceSession.create(writeModel(model), {
        // Its warnings are about shape arithmetic on the CPU, which is where we want it.
        logSeverityLevel: 3,
        ...options,
        executionProviders: [
          onGpu ? { name: 'webgpu', preferredLayout: layout, forceCpuNodeNames: cpuNodes } : 'wasm',
        ],
        preferredOutputLocation: Object.fromEntries(resident.map(({ name }) => [name, 'gpu-buffer'])),
      }),
    );
    return new Piece(runtime, session, onGpu);
  }

  async run(gpu: Gpu, inputs: Slot[], options: InferenceSession.RunOptions): Promise<Slot[]> {
    const tensors = await Promise.all(inputs.map((input) => this.feedFrom(input)));
    const feeds = Object.fromEntries(this.inputs.map((name, i) => [name, tensors[i]]));
    const results = await exclusively(this.runtime, () => this.session.run(feeds, options));
    return this.outputs.map((name) => Slot.ofTensor(gpu, results[name], () => results[name].dispose()));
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
      return this.runtime.Tensor.fromGpuBuffer(slot.onGpu().buffer, { dataType, dims });
    }
    return new this.runtime.Tensor(type, (await slot.onCpu()).data as Tensor.DataType, dims);
  }
}
