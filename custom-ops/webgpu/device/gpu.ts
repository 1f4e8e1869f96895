import { InputError } from '../../../graph/errors.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { tensorFromBytes } from '../../../graph/tensor/deferred.js';
import { bytesOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { BufferPool, paddedSize } from './buffer-pool.js';
import { byteLength, parameterBytes, type GpuTensor, type Launch } from '../launch.js';
import { pipelineFor } from './pipelines.js';

/** Copies move whole 32-bit words. */
function wordSize(bytes: number): number {
  return Math.ceil(bytes / 4) * 4;
}

/** One session's use of a device: its buffers, its pending dispatches and the errors that they raised. */
export class Gpu {
  private readonly storage: BufferPool;
  private readonly staging: BufferPool;
  private readonly launches: Launch[] = [];
  private readonly errors: Promise<GPUError | null>[] = [];

  constructor(readonly device: GPUDevice) {
    const { STORAGE, UNIFORM, COPY_SRC, COPY_DST, MAP_READ } = GPUBufferUsage;
    const pool = (usage: number): BufferPool =>
      new BufferPool(
        (size) => this.watched(() => device.createBuffer({ label: 'dragon', size, usage })),
        device.limits.maxBufferSize,
      );
    this.storage = pool(STORAGE | UNIFORM | COPY_SRC | COPY_DST);
    this.staging = pool(MAP_READ | COPY_DST);
  }

  /** Its contents are whatever the buffer last held. */
  allocate(type: DataType, dims: readonly number[]): GpuTensor {
    this.checkLimit({ type, dims }, 'maxBufferSize');
    return { type, dims, buffer: this.storage.acquire(byteLength({ type, dims })) };
  }

  free({ buffer }: GpuTensor): void {
    this.submit();
    this.storage.recycle(buffer);
  }

  upload(data: TensorData): GpuTensor {
    const tensor = this.allocate(data.type, data.dims);
    this.write(tensor.buffer, bytesOf(data));
    return tensor;
  }

  copy(from: GpuTensor, to: GPUBuffer): void {
    this.submit();
    this.encode((encoder) => encoder.copyBufferToBuffer(from.buffer, 0, to, 0, wordSize(byteLength(from))));
  }

  async download(tensor: GpuTensor): Promise<TensorData> {
    const bytes = byteLength(tensor);
    if (bytes === 0) return tensorFromBytes(tensor.type, tensor.dims, new Uint8Array());
    const staging = this.staging.acquire(bytes);
    try {
      this.copy(tensor, staging);
      await staging.mapAsync(GPUMapMode.READ, 0, wordSize(bytes));
      const copy = staging.getMappedRange(0, wordSize(bytes)).slice(0, bytes);
      staging.unmap();
      return tensorFromBytes(tensor.type, tensor.dims, new Uint8Array(copy));
    } finally {
      this.staging.recycle(staging);
    }
  }

  dispatch(launch: Launch): void {
    for (const tensor of tensorsOf(launch)) this.checkLimit(tensor, 'maxStorageBufferBindingSize');
    this.launches.push(launch);
  }

  /** Sends the pending dispatches to the queue, in one pass. */
  submit(): void {
    if (this.launches.length === 0) return;
    const launches = this.launches.splice(0);
    const uniforms: GPUBuffer[] = [];
    this.encode((encoder) => {
      const pass = encoder.beginComputePass();
      for (const launch of launches) uniforms.push(this.record(pass, launch));
      pass.end();
    });
    for (const buffer of uniforms) this.storage.recycle(buffer);
  }

  /** Throws the first error that WebGPU reported since the last call. It does not wait for the queue. */
  async endRun(): Promise<void> {
    this.storage.endRun();
    this.staging.endRun();
    const error = (await Promise.all(this.errors.splice(0))).find((found) => found !== null);
    if (error) throw new Error(`WebGPU failed: ${error.message}`);
  }

  destroy(): void {
    this.storage.destroy();
    this.staging.destroy();
  }

  /** Returns the buffer that holds the launch's parameters. */
  private record(pass: GPUComputePassEncoder, launch: Launch): GPUBuffer {
    const { pipeline, layout } = pipelineFor(this.device, launch);
    const parameters = parameterBytes(launch);
    const uniform = this.storage.acquire(parameters.length);
    this.device.queue.writeBuffer(uniform, 0, parameters);
    const resources = [
      { buffer: uniform, size: paddedSize(parameters.length) },
      ...tensorsOf(launch).map((tensor) => ({ buffer: tensor.buffer, size: paddedSize(byteLength(tensor)) })),
    ];
    const entries = resources.map((resource, binding) => ({ binding, resource }));
    pass.setPipeline(pipeline);
    pass.setBindGroup(0, this.device.createBindGroup({ layout, entries }));
    pass.dispatchWorkgroups(launch.workgroups);
    return uniform;
  }

  private write(buffer: GPUBuffer, bytes: Uint8Array): void {
    const whole = bytes.length - (bytes.length % 4);
    this.device.queue.writeBuffer(buffer, 0, bytes, 0, whole);
    if (whole === bytes.length) return;
    const lastWord = new Uint8Array(4);
    lastWord.set(bytes.subarray(whole));
    this.device.queue.writeBuffer(buffer, whole, lastWord);
  }

  private encode(record: (encoder: GPUCommandEncoder) => void): void {
    this.watched(() => {
      const encoder = this.device.createCommandEncoder();
      record(encoder);
      this.device.queue.submit([encoder.finish()]);
    });
  }

  /** WebGPU reports faults out of band and carries on with garbage. `work` is synchronous, so scopes nest. */
  private watched<T>(work: () => T): T {
    this.device.pushErrorScope('out-of-memory');
    this.device.pushErrorScope('validation');
    try {
      return work();
    } finally {
      // Some browsers reject here once the device is lost, which the session reports by itself.
      const pop = (): Promise<GPUError | null> => this.device.popErrorScope().catch(() => null);
      this.errors.push(pop(), pop());
    }
  }

  private checkLimit(
    tensor: Pick<GpuTensor, 'type' | 'dims'>,
    limit: 'maxBufferSize' | 'maxStorageBufferBindingSize',
  ): void {
    // Shaders index with 32 bits, whatever the device allows.
    const most = Math.min(this.device.limits[limit], 2 ** 32 - 16);
    if (paddedSize(byteLength(tensor)) <= most) return;
    throw new InputError(
      `A ${tensor.type} tensor of shape [${tensor.dims}] takes ${byteLength(tensor)} bytes, and this WebGPU ` +
        `device's limit is ${most} (${limit}). Use a smaller batch, or device 'wasm'.`,
    );
  }
}

function tensorsOf({ reads, writes }: Launch): GpuTensor[] {
  return [...Object.values(reads), ...Object.values(writes)].map(([tensor]) => tensor);
}
