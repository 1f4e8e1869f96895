import { InputError, quote } from '../../../graph/errors.js';
import { FRESH_WEIGHTS } from '../../../graph/metadata/fresh.js';
import type { Model } from '../../../graph/model.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { ANYTHING, BOOLEAN, checkOptions, listOf, NAME } from '../../../graph/option-checks.js';
import { convertTensor, type TensorData } from '../../../graph/tensor/tensor.js';
import { weightsOf } from '../../prepare/master-weights.js';
import type { TrainingSpec } from '../../prepare/training-spec.js';
import { testPhaseModel } from '../../prepare/test-phase.js';
import { averageKey } from '../../step/optimizers.js';
import { headsOf } from '../../tasks/heads/find.js';
import { predictionsOf } from '../../tasks/heads/outputs.js';
import { recordLosses } from '../../tasks/losses.js';
import { bytesOption } from '../trainer-options.js';
import { readCheckpoint } from './checkpoint.js';

export interface ExportOptions {
  /** May name inner tensors. By default the model's own. */
  outputs?: readonly string[];
  /** False leaves out the losses, and all else that needs labels. */
  loss?: boolean;
  /** Takes the weights from this checkpoint of the same run. */
  checkpoint?: Uint8Array | ArrayBuffer;
}

function withoutLosses({ model, losses }: TrainingSpec): string[] {
  const own = predictionsOf(
    model,
    losses.map(({ name }) => name),
  );
  const found =
    own.length > 0
      ? own
      : headsOf(model)
          .slice(-1)
          .map(({ logits }) => logits);
  if (found.length > 0) return found;
  throw new InputError('The model has no output but its losses. Name what it should compute with --outputs.');
}

function weightsIn(checkpoint: Uint8Array, model: Model): Map<string, TensorData> {
  const { tensors } = readCheckpoint(checkpoint);
  return new Map(
    Array.from(weightsOf(model), ([name, { type, dims }]) => {
      const found = tensors.get(averageKey(name)) ?? tensors.get(name);
      if (found?.dims.join() === dims.join()) return [name, convertTensor(found, type)];
      throw new InputError(
        `The checkpoint has no ${quote(name)} of the shape [${dims}]. Give one of this run.`,
      );
    }),
  );
}

export async function exportModel(
  spec: TrainingSpec,
  options: ExportOptions,
  present: () => Promise<Map<string, TensorData>>,
): Promise<Uint8Array<ArrayBuffer>> {
  checkOptions('export options', options, { outputs: listOf(NAME), loss: BOOLEAN, checkpoint: ANYTHING });
  const { outputs = options.loss === false ? withoutLosses(spec) : spec.outputs, checkpoint } = options;
  const model = testPhaseModel(spec.model, outputs);
  recordLosses(model, spec);
  model.metadata.delete(FRESH_WEIGHTS.key);
  for (const [name, weight] of checkpoint
    ? weightsIn(bytesOption('checkpoint', checkpoint), spec.model)
    : await present()) {
    if (model.graph.initializers.has(name)) model.graph.initializers.set(name, weight);
  }
  return writeModel(model);
}
