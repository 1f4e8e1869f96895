import { attachFunctions, syncBatchNorm } from '../../custom-ops/definitions/index.js';
import { toAttributes } from '../../graph/attributes.js';
import { prune } from '../../graph/edit.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { checkOptions, COUNT, listOf } from '../../graph/option-checks.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { readTrainableModel } from './read-trainable.js';
import { trainBatchNorms, usesBatchStatistics } from './train-phase.js';
import { restoreWeights } from './weights/stored.js';

export interface SyncBatchNormOptions {
  /** The ranks that share statistics; the whole group by default. */
  ranks?: readonly number[];
}

/**
 * Turns the batch norms of an ONNX model into SyncBatchNorm, which takes its statistics from the batches of all
 * ranks. Only in a model where some already use batch statistics are the others taken to be frozen, and kept.
 */
export function convertSyncBatchNorm(
  bytes: Uint8Array,
  options: SyncBatchNormOptions = {},
): Uint8Array<ArrayBuffer> {
  checkOptions('options', options, { ranks: listOf(COUNT) });
  const model = readTrainableModel(readModel(bytes));
  const { graph } = model;
  restoreWeights(model);
  const ours = graph.nodes.filter((node) => operatorKey(node) === syncBatchNorm.key);
  const group = { synchronize: true, ranks: options.ranks };
  for (const node of ours) node.attributes = { ...node.attributes, ...toAttributes(group) };
  const madeForTraining = ours.length > 0 || graph.nodes.some(usesBatchStatistics);
  trainBatchNorms(graph, (node) => !madeForTraining || usesBatchStatistics(node), group);
  prune(graph);
  return writeModel(attachFunctions(model));
}
