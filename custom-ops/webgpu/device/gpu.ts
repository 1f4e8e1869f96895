import { InputError } from '../../../graph/errors.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { tensorFromBytes } from '../../../graph/tensor/deferred.js';
import { byteLengthOf, bytesOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { BufferPool, paddedSize } from './buffer-pool.js';

/** Shaders index with 32 bits, whatever the device allows. */
const MOST_BYTES = 2 ** 32 - 16;

export interface Place {
  readonly buffer: GPUBuffer;
  readonly offset: number;
}

export interface DeviceTensor extends Place {
  readonly type: DataType;
  readonly dims: readonly number[];
}

/** Copies move whole 32-bit words. */
function wordSize(bytes: number): number {
  return Math.ceil(bytes / 4) * 4;
}

/** One session's use of a device: its buffers, its pending commands and the errors that they raised. */
export class Gpu {
  /** The most bytes that a shader may bind at once. */
  readonly largestBinding: number;

  private readonly storage: BufferPool;
  private readonly staging: BufferPool;
  private readonly createStorage: (size: number) => GPUBuffer;
  private readonly keptBuffers = new Map<string | number, GPUBuffer>();
  private readonly errors: Promise<GPUError | null>[] = [];
  /** New buffers, each with what WebGPU says of making it. */
  private readonly unconfirmed = new Map<GPUBuffer, Promise<(GPUError | null)[]>>();
  private pending?: GPUCommandEncoder;

  constructor(readonly device: GPUDevice) {
    const { STORAGE, UNIFORM, COPY_SRC, COPY_DST, MAP_READ } = GPUBufferUsage;
    const { maxBufferSize, maxStorageBufferBindingSize } = device.limits;
    const creator = (usage: number) => (size: number) => {
      const buffer = this.watched(() => device.createBuffer({ label: 'dragon', size, usage }));
      this.unconfirmed.set(buffer, Promise.all(this.errors.splice(-2)));
      return buffer;
    };
    this.createStorage = creator(STORAGE | UNIFORM | COPY_SRC | COPY_DST);
    this.storage = new BufferPool(this.createStorage, maxBufferSize);
    this.staging = new BufferPool(creator(MAP_READ | COPY_DST), maxBufferSize);
    this.largestBinding = Math.min(maxStorageBufferBindingSize, maxBufferSize, MOST_BYTES);
  }

  /** Its contents are whatever the buffer last held. */
  allocate(type: DataType, dims: readonly number[]): DeviceTensor {
    const [bytes, most] = [
      byteLengthOf({ type, dims }),
      Math.min(this.device.limits.maxBufferSize, MOST_BYTES),
    ];
    if (paddedSize(bytes) <= most) return { type, dims, buffer: this.storage.acquire(bytes), offset: 0 };
    throw new InputError(
      `A ${type} tensor of shape [${dims}] takes ${bytes} bytes, and this WebGPU device's limit is ${most} ` +
        `(maxBufferSize). Use a smaller batch, or the CPU.`,
    );
  }

  free({ buffer }: DeviceTensor): void {
    this.submit();
    this.storage.recycle(buffer);
  }

  /** The buffer that the session keeps under this key. It loses its contents when it has to grow. */
  kept(key: string | number, bytes: number): GPUBuffer {
    const old = this.keptBuffers.get(key);
    if (old && old.size >= bytes) return old;
    this.submit();
    old?.destroy();
    this.keptBuffers.set(key, this.createStorage(bytes));
    return this.keptBuffers.get(key)!;
  }

  upload(data: TensorData): DeviceTensor {
    const tensor = this.allocate(data.type, data.dims);
    this.write(tensor, data);
    return tensor;
  }

  write({ buffer, offset }: Place, data: TensorData): void {
    const bytes = bytesOf(data);
    const whole = bytes.length - (bytes.length % 4);
    this.device.queue.writeBuffer(buffer, offset, bytes, 0, whole);
    if (whole === bytes.length) return;
    const lastWord = new Uint8Array(4);
    lastWord.set(bytes.subarray(whole));
    this.device.queue.writeBuffer(buffer, offset + whole, lastWord);
  }

  copy(from: DeviceTensor, to: Place): void {
    this.encoder().copyBufferToBuffer(
      from.buffer,
      from.offset,
      to.buffer,
      to.offset,
      wordSize(byteLengthOf(from)),
    );
  }

  clear({ buffer, offset }: Place, bytes: number): void {
    this.encoder().clearBuffer(buffer, offset, bytes);
  }

  async download(tensor: DeviceTensor): Promise<TensorData> {
    const bytes = byteLengthOf(tensor);
    if (bytes === 0) return tensorFromBytes(tensor.type, tensor.dims, new Uint8Array());
    const staging = this.staging.acquire(bytes);
    try {
      this.copy(tensor, { buffer: staging, offset: 0 });
      this.submit();
      await staging.mapAsync(GPUMapMode.READ, 0, wordSize(bytes));
      const copy = staging.getMappedRange(0, wordSize(bytes)).slice(0, bytes);
      staging.unmap();
      return tensorFromBytes(tensor.type, tensor.dims, new Uint8Array(copy));
    } finally {
      this.staging.recycle(staging);
    }
  }

  /** Submits one pass of dispatches, after the copies that are pending. */
  compute(record: (pass: GPUComputePassEncoder) => void): void {
    this.watched(() => {
      const pass = this.encoder().beginComputePass();
      record(pass);
      pass.end();
      this.finish();
    });
  }

  /** Sends the pending copies to the queue. */
  submit(): void {
    if (this.pending) this.watched(() => this.finish());
  }

  /**
   * Throws if a buffer made since the last call does not exist, and forgets it. WebGPU would drop the commands that
   * use it and run the others, among them an update of the weights.
   */
  async confirmBuffers(): Promise<void> {
    let failure: Error | undefined;
    for (const [buffer, answers] of this.unconfirmed) {
      this.unconfirmed.delete(buffer);
      const error = (await answers).find((found) => found !== null);
      if (!error) continue;
      failure ??= new Error(
        `WebGPU failed to allocate ${buffer.size} bytes: ${error.message} Use a smaller batch.`,
      );
      for (const pool of [this.storage, this.staging]) pool.forget(buffer);
      for (const [key, kept] of this.keptBuffers) if (kept === buffer) this.keptBuffers.delete(key);
      buffer.destroy();
    }
    if (failure) throw failure;
  }

  /** Throws the first error that WebGPU reported since the last call. It does not wait for the queue. */
  async endRun(): Promise<void> {
    this.submit();
    this.storage.endRun();
    this.staging.endRun();
    const errors = Promise.all(this.errors.splice(0));
    await this.confirmBuffers();
    const error = (await errors).find((found) => found !== null);
    if (error) throw new Error(`WebGPU failed: ${error.message}`);
  }

  destroy(): void {
    this.storage.destroy();
    this.staging.destroy();
    for (const buffer of this.keptBuffers.values()) buffer.destroy();
    this.keptBuffers.clear();
  }

  private encoder(): GPUCommandEncoder {
    return (this.pending ??= this.device.createCommandEncoder());
  }

  private finish(): void {
    const encoder = this.encoder();
    this.pending = undefined;
    this.device.queue.submit([encoder.finish()]);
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
}
