/** Where the caller's tensors enter and leave a WebGPU session. */
import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../../graph/errors.js';
import type { Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { byteLengthOf, bytesOf, elementCount, type TensorData } from '../../../graph/tensor/tensor.js';
import { paddedSize } from '../../webgpu/device/buffer-pool.js';
import type { DeviceTensor, Gpu } from '../../webgpu/device/gpu.js';
import { OFFSETS, Slot } from '../../webgpu/device/slot.js';
import { fitsGpuTensor } from '../partition/placement.js';
import type { Runtime } from '../runtimes.js';

export type OutputLocations = InferenceSession.SessionOptions['preferredOutputLocation'];

export function metadataOf({ name, type, dims = [] }: Value): InferenceSession.ValueMetadata {
  return { name, isTensor: true, type, shape: dims.map((dim) => dim ?? '') };
}

function checkKind(label: string, tensor: Tensor, { type, dims }: Omit<Value, 'name'>): void {
  if (!Array.isArray(tensor?.dims)) throw new InputError(`${label} must be a Tensor.`);
  const fits = (dim: unknown, axis: number): boolean => typeof dim !== 'number' || dim === tensor.dims[axis];
  if (tensor.type === type && (!dims || (dims.length === tensor.dims.length && dims.every(fits)))) return;
  throw new InputError(`${label} must be ${type} ${formatDims(dims)}, not ${tensor.type} [${tensor.dims}].`);
}

export function fillOnCpu(name: string, tensor: Tensor, result: TensorData): Tensor {
  checkKind(`Output ${quote(name)}`, tensor, result);
  bytesOf(tensor as TensorData).set(bytesOf(result));
  return tensor;
}

export class Boundary {
  /** The GPU outputs that the caller has not disposed of. */
  private readonly lent = new Set<Slot>();

  constructor(
    private readonly gpu: Gpu,
    private readonly tensors: Runtime['Tensor'],
    private readonly locations: OutputLocations,
    /** Throws once the session is released or its device lost. */
    private readonly checkAlive: () => void,
  ) {}

  accept(input: Value, tensor: Tensor): Slot {
    const label = `Input ${quote(input.name)}`;
    checkKind(label, tensor, input);
    if (tensor.location === 'none') throw new InputError(`${label} has been disposed of.`);
    const slot = Slot.ofTensor(this.gpu, tensor);
    if (slot.isOnCpu) return slot;
    const { buffer } = slot.onGpu();
    const bytes = byteLengthOf(slot);
    if (buffer.size < bytes) {
      throw new InputError(`${label} needs ${bytes} bytes, and its GPU buffer has ${buffer.size}.`);
    }
    if (buffer.size >= paddedSize(bytes) && buffer.usage & GPUBufferUsage.STORAGE) return slot;
    if (buffer.usage & GPUBufferUsage.COPY_SRC) return slot.cloneOnGpu();
    throw new InputError(
      `${label} needs a GPU buffer with STORAGE usage and a size that is a multiple of 16.`,
    );
  }

  staysOnGpu(name: string, { type, dims }: Slot): boolean {
    const location = typeof this.locations === 'string' ? this.locations : this.locations?.[name];
    // As in onnxruntime, an empty tensor has no buffer.
    return location === 'gpu-buffer' && fitsGpuTensor(type) && elementCount(dims) > 0;
  }

  /** Hands `slot` over to the caller, who frees it with `dispose()`. */
  lend(slot: Slot): Tensor {
    const tensor = slot.onGpu();
    this.lent.add(slot);
    const result = this.tensors.fromGpuBuffer(tensor.buffer, {
      dataType: slot.type as Tensor.GpuBufferDataTypes,
      dims: slot.dims,
      download: () => this.download(tensor),
      dispose: () => {
        this.lent.delete(slot);
        slot.free();
      },
    });
    if (tensor.offset > 0) OFFSETS.set(result, tensor.offset);
    return result;
  }

  /** `isShared` says that the slot's data is not the caller's to keep. */
  async copyOut(slot: Slot, isShared: boolean): Promise<Tensor> {
    const { type, dims, data } = await slot.onCpu();
    return new this.tensors(type, (isShared ? data.slice() : data) as Tensor.DataType, dims);
  }

  /** Writes into a tensor that the caller allocated. */
  async fill(name: string, slot: Slot, tensor: Tensor): Promise<Tensor> {
    if (tensor.location !== 'gpu-buffer') return fillOnCpu(name, tensor, await slot.onCpu());
    checkKind(`Output ${quote(name)}`, tensor, slot);
    this.gpu.copy(slot.onGpu(), Slot.ofTensor(this.gpu, tensor).onGpu());
    return tensor;
  }

  /** onnxruntime crashes when a tensor outlives its session, so these go first. */
  recall(): void {
    for (const slot of this.lent) slot.free();
    this.lent.clear();
  }

  private async download(tensor: DeviceTensor): Promise<Tensor.DataTypeMap[Tensor.GpuBufferDataTypes]> {
    this.checkAlive();
    const { type, dims, data } = await this.gpu.download(tensor);
    // The constructor picks the array type that onnxruntime uses for float16 on this platform.
    return new this.tensors(type, data as Tensor.DataType, dims).data as Float32Array;
  }
}
