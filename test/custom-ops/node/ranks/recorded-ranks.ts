import { join } from 'node:path';
import { createSession, type ProcessGroup } from '../../../../custom-ops/node/index.js';
import { tensorOf } from '../../../../graph/tensor/tensor.js';
import { CASES, readTensorJson, type Tensors } from '../../../support/cases.js';
import { expectClose } from '../../../support/compare.js';
import { runOnce } from '../../../support/run.js';
import { syncBatchNormModel } from '../models.js';

/** The running statistics before the first batch. */
export function freshStatistics(channels: number): Tensors {
  const all = (value: number) => tensorOf('float32', [channels], Array(channels).fill(value));
  return { mean: all(0), variance: all(1) };
}

/** Plays one of the two ranks that Dragon recorded, and throws unless it gets Dragon's values. */
export async function matchRecordedRank(group: ProcessGroup, recordedRank: number, ranks: number[] = []) {
  const recorded = readTensorJson(join(CASES, 'sync-batch-norm', `rank${recordedRank}.json`));
  const session = createSession(syncBatchNormModel(ranks), { group, logSeverityLevel: 4 });
  const outputs = await runOnce(session, { ...recorded, ...freshStatistics(3) });
  for (const name of ['y', 'dx', 'dgamma', 'dbeta', 'running_mean', 'running_var']) {
    expectClose(outputs[name], recorded[name], name);
  }
}
