export { Tensor } from 'onnxruntime-common';
export {
  createSession,
  registerDragonOps,
  type WebProcessGroup,
  type WebSessionOptions,
} from './custom-ops/web/index.js';
export * from './training/public.js';
export { Trainer, type TrainerOptions } from './training/trainer/web-trainer.js';
