// The one rule for what a model's loss is, in training and in scoring alike.
import type { Dataset } from '../../data/dataset.js';
import { definedNames } from '../../graph/edit.js';
import { quote } from '../../graph/errors.js';
import { TASK, type RecordedLoss } from '../../graph/metadata/task.js';
import type { Model } from '../../graph/model.js';
import type { AttachedLoss } from '../prepare/attached-losses.js';
import { ownLossesOf } from '../prepare/losses/own-losses.js';
import type { Loss, TrainingSpec } from '../prepare/training-spec.js';
import { taskOf } from './decide.js';

/** Those whose tensors the model has. A file may have been cut since they were recorded. */
function usable({ graph }: Model, losses: readonly RecordedLoss[]): RecordedLoss[] {
  const names = new Set(definedNames(graph));
  return losses.filter(({ type, input, name }) => names.has((type ? input : name)!));
}

/** In order: the user's, the one that the model was trained with, its own, the task's, and last a lone scalar output. */
export function chooseLosses(
  model: Model,
  data?: Dataset,
  given?: Loss | readonly Loss[],
): { losses: Loss[]; notes: string[] } {
  const task = taskOf(model, data);
  const completed = (loss: Loss): Loss[] => {
    const isOfTask = data && task.losses.includes((loss as AttachedLoss | null)?.type as never);
    const found = isOfTask ? task.attach?.(model, data, loss as AttachedLoss) : undefined;
    return found?.length ? found : [loss];
  };
  if (given !== undefined) return { losses: [given].flat().flatMap(completed), notes: [] };
  const recorded = usable(model, TASK.read(model)?.losses ?? []) as Loss[];
  if (recorded.length > 0) return { losses: recorded.flatMap(completed), notes: [] };
  const { losses, areCertain } = ownLossesOf(model);
  if (areCertain) return { losses, notes: [] };
  const usual = (data && task.attach?.(model, data)) ?? [];
  const main = usual.at(-1);
  if (main)
    return {
      losses: usual,
      notes: [`The model has no loss, so it gets the ${main.type} of ${quote(main.input!)}.`],
    };
  return {
    losses,
    notes: losses.map(
      ({ name }) =>
        `The output ${quote(name)} is taken for the loss, as the only scalar. --loss names another.`,
    ),
  };
}

/** Has `exported`, a part of the trained model, name its task and its losses. */
export function recordLosses(exported: Model, { losses, requested, outputs }: TrainingSpec): void {
  const { task, logits } = TASK.read(exported)!;
  const names = new Set(definedNames(exported.graph));
  const all = losses.map((loss, index): RecordedLoss => {
    const asked = requested[index] as AttachedLoss;
    return asked.type && !names.has(loss.name) ? { ...asked, input: asked.input ?? outputs[0] } : loss;
  });
  const isCut = logits !== undefined && !names.has(logits);
  TASK.write(exported, {
    ...(isCut ? { task: 'tensors' } : { task, logits }),
    losses: usable(exported, all),
  });
}
