// The one place that asks what a model is for. The answer goes into the model's metadata, where all else reads it.
import type { Dataset } from '../../data/dataset.js';
import { InputError, quote } from '../../graph/errors.js';
import { TASK } from '../../graph/metadata/task.js';
import { readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import type { AttachedLoss } from '../prepare/attached-losses.js';
import { ownLossesOf } from '../prepare/losses/own-losses.js';
import { headsOf, pointAtHead } from './heads/find.js';
import { TASK_NAMES, TASKS, type TaskName } from './table.js';
import type { Candidate, Request, Task } from './task.js';

export interface Hints extends Pick<Request, 'data' | 'loss'> {
  task?: TaskName;
}

export interface Decision {
  task: TaskName;
  /** It rests on the shape of the outputs alone. */
  isGuess: boolean;
  notes: string[];
}

const CONTENTS: Record<Dataset['kind'], string> = {
  arrays: 'arrays',
  pictures: 'pictures by class',
  labels: 'pictures with several labels',
  masks: 'pictures with masks',
  boxes: 'pictures with boxes',
};

function recordedTask(model: Model): TaskName | undefined {
  const name = TASK.read(model)?.task as TaskName | undefined;
  if (name === undefined || TASK_NAMES.includes(name)) return name;
  throw new InputError(
    `The model is for the task ${quote(name)}, which this release does not have. Upgrade dragon-onnx.`,
  );
}

function recognise(candidate: Candidate): Pick<Decision, 'task' | 'isGuess'> {
  const found = TASK_NAMES.map((task) => ({
    task,
    evidence: TASKS[task].fits(candidate) ? TASKS[task].evidence(candidate) : undefined,
  }));
  const { task, evidence } = found.find((each) => each.evidence === 'certain') ??
    found.find((each) => each.evidence) ?? { task: 'tensors' };
  return { task, isGuess: evidence !== 'certain' };
}

/** The first loss, unless one of the model's own is trained beside it. */
function firstAttached(loss: Hints['loss']): AttachedLoss | undefined {
  const losses = [loss ?? []].flat() as (AttachedLoss | null)[];
  return losses.every((each) => each?.type) ? (losses[0] ?? undefined) : undefined;
}

/** The task that the user's choices call for. `usual` is the model's own, which stays if it will do. */
function calledFor(
  candidate: Candidate,
  usual: Pick<Decision, 'task' | 'isGuess'>,
  { data, loss }: Hints,
): TaskName | undefined {
  const fitting = [usual.task, ...TASK_NAMES].filter((name) => TASKS[name].fits(candidate));
  const takers = fitting.filter((name) => !data || TASKS[name].data.includes(data.kind));
  const attached = firstAttached(loss);
  const byLoss = attached && takers.find((name) => TASKS[name].losses.includes(attached.type));
  // A detector that is trained on arrays stays one.
  if (byLoss && TASKS[usual.task].data.includes('arrays')) return byLoss;
  if (!data || data.kind === 'arrays') return attached && usual.isGuess ? 'tensors' : undefined;
  const owner = TASK_NAMES.findLast((name) => TASKS[name].data[0] === data.kind)!;
  const taker = takers.find((name) => name === usual.task || name === owner);
  if (taker) return taker;
  throw new InputError(`${quote(data.name)} holds ${CONTENTS[data.kind]}, which need ${TASKS[owner].needs}`);
}

/** Records the task in the model. The user's word comes first, then the loss and the data, the file's record, and last the graph. */
export function decideTask(model: Model, hints: Hints = {}): Decision {
  const recorded = hints.task ? (TASK.read(model)?.task as TaskName) : recordedTask(model);
  const scores = firstAttached(hints.loss)?.input;
  const candidate = { model, heads: hints.task || scores ? pointAtHead(model, scores) : headsOf(model) };
  if (hints.task && !TASKS[hints.task].fits(candidate))
    throw new InputError(`The task ${hints.task} needs ${TASKS[hints.task].needs}`);
  const usual = recorded ? { task: recorded, isGuess: false } : recognise(candidate);
  const asked = hints.task ?? calledFor(candidate, usual, hints);
  const task = asked ?? usual.task;
  const losses = task === recorded ? TASK.read(model)!.losses : undefined;
  TASK.write(model, { task, logits: candidate.heads.at(-1)?.logits, losses });

  const isGuess = !asked && usual.isGuess;
  const notes: string[] = [];
  if (isGuess && task !== 'tensors')
    notes.push(`The model does not name its task, and its outputs suggest ${task}. --task overrules that.`);
  else if (!hints.task && task !== usual.task && !usual.isGuess)
    notes.push(`The model was for ${usual.task}, and is now for ${task}.`);
  return { task, isGuess, notes };
}

/** For a new file, which should not pass a guess on as a fact. */
export function recordKnownTask(model: Model, given?: TaskName): void {
  if (decideTask(model, { task: given }).isGuess) model.metadata.delete(TASK.key);
  else TASK.write(model, { ...TASK.read(model)!, losses: readTrainingInfo(model)?.losses });
}

/** Arrays do not say what they hold, but masks and rows of several labels can be told from classes. */
export async function taskOfLabels(model: Model, { task, data, loss }: Hints): Promise<TaskName | undefined> {
  if (task || loss || data?.kind !== 'arrays' || ownLossesOf(model).areCertain) return undefined;
  const candidate = { model, heads: headsOf(model) };
  for (const name of TASK_NAMES) {
    if (TASKS[name].fits(candidate) && (await TASKS[name].recognisesLabels?.(candidate, data))) return name;
  }
  return undefined;
}

/** The name of a decided task. */
export function taskNameOf(model: Model): TaskName {
  return recordedTask(model)!;
}

/** The entry that handles this data for a model whose task is decided. Any model takes arrays, as plain tensors. */
export function taskOf(model: Model, data?: Dataset): Task {
  const name = taskNameOf(model);
  if (!data || TASKS[name].data.includes(data.kind)) return TASKS[name];
  if (data.kind === 'arrays') return TASKS.tensors;
  throw new InputError(
    `${quote(data.name)} holds ${CONTENTS[data.kind]}, and the model's task is ${name}. ` +
      'Name another with --task, or ready the model for the data: Trainer.create(model, { data }).',
  );
}
