// A slot is where one tensor lies during a run: on the CPU, the GPU or both.
import type { Tensor } from 'onnxruntime-common';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import type { Gpu } from '../../webgpu/device/gpu.js';
import type { GpuTensor } from '../../webgpu/launch.js';

/** Its data crosses between the two at most once. */
export class Slot {
  private constructor(
    private readonly gpu: Gpu,
    readonly type: DataType,
    readonly dims: readonly number[],
    private host?: TensorData,
    private device?: GpuTensor,
    /** Absent where the buffer is the caller's. */
    private release?: () => void,
  ) {}

  static ofData(gpu: Gpu, data: TensorData): Slot {
    return new Slot(gpu, data.type, data.dims, data);
  }

  /** Takes over a tensor from the pool. */
  static ofPooled(gpu: Gpu, tensor: GpuTensor): Slot {
    return new Slot(gpu, tensor.type, tensor.dims, undefined, tensor, () => gpu.free(tensor));
  }

  /** Borrows an onnxruntime tensor, or takes it over if given the way to release it. */
  static ofTensor(gpu: Gpu, tensor: Tensor, release?: () => void): Slot {
    const [type, dims] = [tensor.type as DataType, tensor.dims];
    if (tensor.location !== 'gpu-buffer')
      return Slot.ofData(gpu, { type, dims, data: tensor.data } as TensorData);
    return new Slot(gpu, type, dims, undefined, { type, dims, buffer: tensor.gpuBuffer }, release);
  }

  get isOnCpu(): boolean {
    return this.host !== undefined;
  }

  onGpu(): GpuTensor {
    if (this.device) return this.device;
    const uploaded = this.gpu.upload(this.host!);
    this.release = () => this.gpu.free(uploaded);
    return (this.device = uploaded);
  }

  async onCpu(): Promise<TensorData> {
    return (this.host ??= await this.gpu.download(this.device!));
  }

  /** A copy in a buffer of its own, made on the GPU. */
  cloneOnGpu(): Slot {
    const copy = this.gpu.allocate(this.type, this.dims);
    this.gpu.copy(this.onGpu(), copy.buffer);
    return Slot.ofPooled(this.gpu, copy);
  }

  free(): void {
    this.release?.();
    this.release = undefined;
  }
}
