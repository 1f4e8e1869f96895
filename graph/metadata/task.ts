import { MetadataEntry } from './entry.js';

/** A tensor of the model, or with `type` a loss to attach to the tensor `input`. */
export interface RecordedLoss {
  name?: string;
  weight?: number;
  type?: string;
  input?: string;
  classWeights?: readonly number[];
}

/** What a model is for, and what it was trained to minimise. */
export interface TaskRecord {
  task: string;
  /** The tensor with a score for each class, before any softmax or sigmoid. */
  logits?: string;
  losses?: readonly RecordedLoss[];
}

export const TASK = new MetadataEntry<TaskRecord>(
  'dragon-onnx.task',
  1,
  ({ task, logits = '', losses = [] }) =>
    [task, logits, ...losses.map(({ type, input, name }) => (type ? input : name))].every(
      (text) => typeof text === 'string',
    ) && losses.every(({ weight = 1 }) => Number.isFinite(weight)),
);
