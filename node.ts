export { openBackbone, type BackboneOptions } from './converters/pretrained/hub/node-hub.js';
export {
  createProcessGroup,
  createSession,
  customOpsLibraryPath,
  registerDragonOps,
  runtimeInfo,
  Tensor,
  webGpuInfo,
  type ProcessGroup,
  type ProcessGroupOptions,
  type RuntimeInfo,
  type SessionOptions,
  type WebGpuInfo,
} from './custom-ops/node/index.js';
export { checkDataset, openDataset } from './data/node-dataset.js';
export { openPicture } from './data/pictures/node-picture.js';
export { Predictor } from './training/predictor/node-predictor.js';
export * from './training/public.js';
export { Trainer, type TrainerOptions } from './training/trainer/node-trainer.js';
