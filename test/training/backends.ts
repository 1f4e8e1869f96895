import * as ort from 'onnxruntime-node';
import { NO_STEP_OPS } from '../../custom-ops/definitions/step/index.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { ALONE } from '../../training/ranks.js';
import type { Backend } from '../../training/trainer/backend.js';
import type { BaseTrainerOptions } from '../../training/trainer/trainer-options.js';
import { BaseTrainer, prepareTrainer } from '../../training/trainer/trainer.js';

/** onnxruntime-node as it comes, where custom ops are their functions. */
export const STOCK: Backend = {
  Tensor: ort.Tensor,
  hasDeviceMemory: false,
  stepOps: NO_STEP_OPS,
  peers: ALONE,
  createSession: (model) => ort.InferenceSession.create(model, { intraOpNumThreads: 1 }),
};

export class TrainerOn extends BaseTrainer {
  static async create(backend: Backend, model: Uint8Array, options: BaseTrainerOptions) {
    return new TrainerOn(
      await prepareTrainer(backend, { readModel: async () => readTrainableModel(model) }, options),
    );
  }
}
