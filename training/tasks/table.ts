import { classification } from './classification.js';
import { detection, instanceMasks } from './detection/task.js';
import { multiLabel } from './multi-label.js';
import { segmentation } from './segmentation/task.js';
import type { Task } from './task.js';
import { tensors } from './tensors.js';

/** Where several tasks suit a model equally, the first wins. */
export const TASKS = {
  'instance-masks': instanceMasks,
  detection,
  segmentation,
  'multi-label': multiLabel,
  classification,
  tensors,
} satisfies Record<string, Task>;

/** What a model is for. */
export type TaskName = keyof typeof TASKS;

export const TASK_NAMES = Object.keys(TASKS) as TaskName[];
