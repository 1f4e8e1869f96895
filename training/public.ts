// What dragon-onnx/node and dragon-onnx/web both export.
export { InputError } from '../graph/errors.js';
export type { Loss } from './prepare/objective.js';
export type { WeightDecision } from './prepare/weights/parameters.js';
export type { OptimizerOptions } from './step/optimizers.js';
export type { Schedule } from './step/schedules.js';
export type { Feeds } from './trainer/feeds.js';
export { NonFiniteError, type StepResult } from './trainer/trainer.js';
