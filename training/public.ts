// What dragon-onnx/node and dragon-onnx/web both export.
export { InputError } from '../graph/errors.js';
export type { Feeds } from './feeds.js';
export type { OptimizerOptions } from './optimizers.js';
export type { Loss } from './problem.js';
export type { Schedule } from './schedules.js';
export { NonFiniteError, type StepResult } from './trainer.js';
