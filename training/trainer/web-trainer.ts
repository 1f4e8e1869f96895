import { Tensor } from 'onnxruntime-common';
import { NO_STEP_OPS } from '../../custom-ops/definitions/step/index.js';
import { peersOf, type WebProcessGroup } from '../../custom-ops/web/group.js';
import { findAdapter } from '../../custom-ops/web/adapter.js';
import { createSession, type WebSessionOptions } from '../../custom-ops/web/index.js';
import { loadModel } from '../../custom-ops/web/model-source.js';
import { WEBGPU_STEP_OPS } from '../../custom-ops/webgpu/kernels/index.js';
import { readTrainableModel } from '../prepare/read-trainable.js';
import { ALONE, peersFromSum } from '../ranks.js';
import type { Backend } from './backend.js';
import {
  bytesOption,
  checkTrainerOptions,
  modelOption,
  sessionOptionsOf,
  type BaseTrainerOptions,
} from './trainer-options.js';
import { BaseTrainer, prepareTrainer } from './trainer.js';

export interface TrainerOptions extends BaseTrainerOptions {
  device?: WebSessionOptions['device'];
  /** Trains as one rank of this group. */
  group?: WebProcessGroup;
  /** A checkpoint. In a group, only rank 0's is read. */
  resume?: Uint8Array | ArrayBuffer;
}

async function backendFor(options: TrainerOptions): Promise<Backend> {
  const { device, group } = options;
  const onGpu = !!(await findAdapter(device));
  const others = peersOf(group);
  return {
    Tensor,
    // On wasm, asking for device memory gives ordinary tensors.
    hasDeviceMemory: true,
    stepOps: onGpu ? WEBGPU_STEP_OPS : NO_STEP_OPS,
    takesAllLayers: true,
    peers: others ? peersFromSum(others.rank, others.size, others.sum) : ALONE,
    createSession: (model, own) =>
      createSession(model, { ...sessionOptionsOf(options), ...own, device, group }),
  };
}

/** Trains an ONNX model in onnxruntime-web. */
export class Trainer extends BaseTrainer {
  /** `model` is an ONNX file, or its URL. */
  static async create(
    model: string | Uint8Array | ArrayBuffer,
    options: TrainerOptions = {},
  ): Promise<Trainer> {
    checkTrainerOptions(options);
    const resume = options.resume === undefined ? undefined : bytesOption('options.resume', options.resume);
    const sources = {
      readModel: async () => readTrainableModel(await loadModel(modelOption(model))),
      checkpoint: resume && { label: 'the checkpoint', read: async () => resume },
    };
    return new Trainer(await prepareTrainer(await backendFor(options), sources, options));
  }
}
