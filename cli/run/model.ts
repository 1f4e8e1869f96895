// What `run` can learn from a model's graph. It runs any file that onnxruntime does, so all of this may come to nothing.
import { isCustomDomain } from '../../custom-ops/definitions/index.js';
import { readWholeModel } from '../../custom-ops/node/model-source.js';
import type { Need } from '../../data/arrays/fitting.js';
import { stateInputs } from '../../data/pictures/preprocessing.js';
import { copyModel } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import type { Model, Value } from '../../graph/model.js';
import type { PredictorOptions } from '../../training/predictor/predictor.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { decideTask, type Decision } from '../../training/tasks/decide.js';
import { headsOf, type Head } from '../../training/tasks/heads/find.js';
import { needsOf } from '../../training/tasks/parts/loaders.js';
import { TASKS } from '../../training/tasks/table.js';

export interface Subject extends Decision {
  path: string;
  /** As the file has it. Undefined for one that only onnxruntime can read. */
  model?: Model;
  heads: readonly Head[];
  /** Its task reads classes, boxes or masks from it. */
  predicts: boolean;
}

function ifBadInput(error: unknown): undefined {
  if (error instanceof InputError) return undefined;
  throw error;
}

function examine(model: Model, { task }: PredictorOptions): Omit<Subject, 'path'> {
  const upgraded = readTrainableModel(copyModel(model));
  const decision = decideTask(upgraded, { task });
  const heads = headsOf(upgraded);
  return { ...decision, heads, predicts: !!TASKS[decision.task].reader && heads.at(-1)?.shape !== 'other' };
}

export async function readSubject(path: string, options: PredictorOptions): Promise<Subject> {
  const model = await readWholeModel(path).catch(ifBadInput);
  const plain = {
    path,
    model,
    task: 'tensors' as const,
    isGuess: true,
    notes: [],
    heads: [],
    predicts: false,
  };
  if (!model) return plain;
  stateInputs(model, options);
  try {
    return { ...plain, ...examine(model, options) };
  } catch (error) {
    // A task that was asked for must not be dropped in silence.
    if (options.task && options.task !== 'tensors') throw error;
    return ifBadInput(error) ?? plain;
  }
}

export function needsIn({ model, heads }: Subject, inputs: readonly Value[]): Need[] {
  return model ? needsOf(model, inputs, heads) : [...inputs];
}

/** As batch norm and random masks do in the train phase. */
export function mixesSamples(model: Model | undefined): boolean {
  return (
    !model ||
    model.graph.nodes.some(
      ({ domain, opType, attributes }) =>
        (isCustomDomain(domain) && !opType.endsWith('Loss')) || attributes.training_mode?.value,
    )
  );
}

export function scalarsOf(model: Model | undefined): string[] {
  return model?.graph.outputs.filter(({ dims }) => dims?.length === 0).map(({ name }) => name) ?? [];
}
