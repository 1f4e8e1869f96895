// A slot is where one tensor lies during a run: on the CPU, the GPU or both.
import type { Tensor } from 'onnxruntime-common';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import type { DeviceTensor, Gpu, Place } from './gpu.js';

/** Where in their buffers those of our tensors start that share one. onnxruntime's Tensor has no room for that. */
export const OFFSETS = new WeakMap<Tensor, number>();

/** Its data crosses between the two at most once. */
export class Slot {
  private constructor(
    private readonly gpu: Gpu,
    readonly type: DataType,
    readonly dims: readonly number[],
    private host?: TensorData,
    private device?: DeviceTensor,
    /** Absent where the buffer is not the slot's own. */
    private release?: () => void,
  ) {}

  static ofData(gpu: Gpu, data: TensorData): Slot {
    return new Slot(gpu, data.type, data.dims, data);
  }

  /** Takes over a tensor from the pool. */
  static ofPooled(gpu: Gpu, tensor: DeviceTensor): Slot {
    return new Slot(gpu, tensor.type, tensor.dims, undefined, tensor, () => gpu.free(tensor));
  }

  /** A part of a buffer that the session keeps. */
  static ofView(gpu: Gpu, tensor: DeviceTensor): Slot {
    return new Slot(gpu, tensor.type, tensor.dims, undefined, tensor);
  }

  /** Borrows an onnxruntime tensor, or takes it over if given the way to release it. */
  static ofTensor(gpu: Gpu, tensor: Tensor, release?: () => void): Slot {
    const [type, dims] = [tensor.type as DataType, tensor.dims];
    if (tensor.location !== 'gpu-buffer')
      return Slot.ofData(gpu, { type, dims, data: tensor.data } as TensorData);
    const place = { buffer: tensor.gpuBuffer, offset: OFFSETS.get(tensor) ?? 0 };
    return new Slot(gpu, type, dims, undefined, { type, dims, ...place }, release);
  }

  get isOnCpu(): boolean {
    return this.host !== undefined;
  }

  onGpu(): DeviceTensor {
    return this.device ?? this.keep(this.gpu.upload(this.host!));
  }

  /** At the start of a buffer, where onnxruntime expects a tensor. */
  atStartOfBuffer(): DeviceTensor {
    return this.onGpu().offset === 0 ? this.onGpu() : this.keep(this.cloneOnGpu().onGpu());
  }

  async onCpu(): Promise<TensorData> {
    return (this.host ??= await this.gpu.download(this.device!));
  }

  /** Puts the values at `place`, unless they lie there. */
  moveTo(place: Place): void {
    if (!this.device) this.gpu.write(place, this.host!);
    else if (this.device.buffer !== place.buffer) this.gpu.copy(this.device, place);
  }

  /** A copy in a buffer of its own, made on the GPU. */
  cloneOnGpu(): Slot {
    const copy = this.gpu.allocate(this.type, this.dims);
    this.gpu.copy(this.onGpu(), copy);
    return Slot.ofPooled(this.gpu, copy);
  }

  free(): void {
    this.release?.();
    this.release = undefined;
  }

  private keep(pooled: DeviceTensor): DeviceTensor {
    this.release = () => this.gpu.free(pooled);
    return (this.device = pooled);
  }
}
