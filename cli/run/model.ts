// What `run` can learn from a model's graph. It runs any file that onnxruntime does, so all of this may come to nothing.
import { isCustomDomain } from '../../custom-ops/definitions/index.js';
import { readWholeModel } from '../../custom-ops/node/model-source.js';
import type { Need } from '../../data/arrays/fitting.js';
import { statePreprocessing } from '../../data/pictures/preprocessing.js';
import { copyModel } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import type { Model, Value } from '../../graph/model.js';
import type { PredictorOptions } from '../../training/predictor/predictor.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { classifiersOf, type Classifier } from '../../training/tasks/classifier.js';
import { needsOf } from '../../training/tasks/loaders.js';
import { kindOf } from '../../training/tasks/prediction.js';

function ifBadInput(error: unknown): undefined {
  if (error instanceof InputError) return undefined;
  throw error;
}

function inOpset18<T>(model: Model | undefined, look: (model: Model) => T): T | undefined {
  try {
    return model && look(readTrainableModel(copyModel(model)));
  } catch (error) {
    return ifBadInput(error);
  }
}

export async function tryToReadModel(
  path: string,
  { pictures, classes }: PredictorOptions,
): Promise<Model | undefined> {
  const model = await readWholeModel(path).catch(ifBadInput);
  if (model) statePreprocessing(model, pictures);
  if (model && classes) CLASSES.write(model, { names: classes });
  return model;
}

export function kindIn(model: Model | undefined): ReturnType<typeof kindOf> {
  return inOpset18(model, kindOf);
}

export function classifiersIn(model: Model | undefined): Classifier[] {
  return inOpset18(model, classifiersOf) ?? [];
}

export function needsIn(
  model: Model | undefined,
  inputs: readonly Value[],
  classifiers: readonly Classifier[],
): Need[] {
  return model ? needsOf(model, inputs, classifiers) : [...inputs];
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
