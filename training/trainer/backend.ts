import type { InferenceSession, Tensor, TensorConstructor } from 'onnxruntime-common';
import type { StepOps } from '../../custom-ops/definitions/step/index.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import type { Peers } from '../ranks.js';

/** What the Trainer needs from Node or the web. */
export interface Backend {
  Tensor: TensorConstructor;
  /** Outputs can stay in device memory, as `gpu-buffer` tensors. */
  hasDeviceMemory: boolean;
  /** The step ops that its sessions have kernels for. A step gets the fusions that need no others. */
  stepOps: StepOps;
  /** Those are to run every layer that they can, frozen ones too, since a standard node among them would cost a session. */
  takesAllLayers?: boolean;
  /** Those kernels can multiply in bfloat16 on this processor. */
  hasBfloat16?: boolean;
  /** The bytes that the device has, where that is known. */
  memory?: number;
  /** Told of each tensor that the user's code cannot reach, which sessions then need not copy. */
  markPrivate?(tensor: Tensor): void;
  peers: Peers;
  /** With the caller's device, group and session options. */
  createSession(model: Uint8Array, options?: InferenceSession.SessionOptions): Promise<InferenceSession>;
}

export function toTensor(backend: Backend, { type, data, dims }: TensorData): Tensor {
  return new backend.Tensor(type, data as never, dims);
}
