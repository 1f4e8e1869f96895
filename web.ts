export { Tensor } from 'onnxruntime-common';
export { openBackbone, type BackboneOptions } from './converters/pretrained/hub/web-hub.js';
export {
  createSession,
  registerDragonOps,
  type WebProcessGroup,
  type WebSessionOptions,
} from './custom-ops/web/index.js';
export { openPicture } from './data/pictures/web-picture.js';
export { checkDataset, openDataset } from './data/web-dataset.js';
export { Predictor } from './training/predictor/web-predictor.js';
export * from './training/public.js';
export { Trainer, type TrainerOptions } from './training/trainer/web-trainer.js';
