import type { Workload } from '../harness/workload.js';
import { INFERENCE_WORKLOADS } from './inference.js';
import { KERNEL_WORKLOADS } from './kernels.js';
import { smallCall } from './small-call.js';
import { TRAINING_WORKLOADS } from './training.js';

export const WORKLOADS: readonly Workload[] = [
  ...TRAINING_WORKLOADS,
  ...KERNEL_WORKLOADS,
  smallCall,
  ...INFERENCE_WORKLOADS,
];
