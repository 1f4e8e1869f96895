import type { Workload } from '../harness/workload.js';
import { KERNEL_WORKLOADS } from './kernels.js';
import { smallCall } from './small-call.js';

export const WORKLOADS: readonly Workload[] = [...KERNEL_WORKLOADS, smallCall];
