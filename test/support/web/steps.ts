/** What every training step on WebGPU is held to. */
import { expect } from 'vitest';
import type { GpuActivity } from './page/gpu-meter.js';

/** With this many threads a GPU is at work, however much each reads. */
const MANY_THREADS = 2 ** 13;
const MOST_ELEMENTS_FOR_A_THREAD = 2 ** 11;

/** The dispatches that leave a large tensor to a few threads. */
export function crawlingDispatches({
  dispatches,
  loads,
}: Pick<GpuActivity, 'dispatches' | 'loads'>): string[] {
  return loads.flatMap(({ threads, bytes }, i) =>
    threads < MANY_THREADS && bytes / 4 / threads > MOST_ELEMENTS_FOR_A_THREAD
      ? `${dispatches[i]}: ${bytes / 4} elements on ${threads} threads`
      : [],
  );
}

/** One read-back, no session of onnxruntime's, and no dispatch that would crawl on a GPU. */
export function expectLeanStep(activity: GpuActivity): void {
  expect(activity.readBacks).toHaveLength(1);
  expect(activity.dispatches.filter((label) => !label.startsWith('dragon:')).length).toBe(0);
  expect(crawlingDispatches(activity)).toEqual([]);
}
