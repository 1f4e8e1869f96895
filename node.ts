export {
  createProcessGroup,
  createSession,
  customOpsLibraryPath,
  registerDragonOps,
  runtimeInfo,
  Tensor,
  type ProcessGroup,
  type ProcessGroupOptions,
  type RuntimeInfo,
  type SessionOptions,
} from './custom-ops/node/index.js';
export { Trainer, type TrainerOptions } from './training/trainer/node-trainer.js';
export * from './training/public.js';
