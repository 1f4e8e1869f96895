// Joins a dataset to the inputs of a model.
import type { Need } from '../../data/arrays/fitting.js';
import { arrayLoader } from '../../data/arrays/loader.js';
import type { Loader } from '../../data/batches.js';
import { matchClasses, type Dataset, type DetectionDataset } from '../../data/dataset.js';
import { detectionLoader } from '../../data/detection/loader.js';
import type { Augmentation } from '../../data/pictures/batch.js';
import { pictureLoader } from '../../data/pictures/loader.js';
import { pictureInputOf, pixelInputOf } from '../../data/pictures/preprocessing.js';
import { InputError, quote } from '../../graph/errors.js';
import { CLASSES, PICTURES } from '../../graph/metadata/pictures.js';
import type { Model, Value } from '../../graph/model.js';
import { quoteAll } from '../../graph/option-checks.js';
import type { Classifier } from './classifier.js';
import { detectorOf } from './detector.js';

/** What each input is for. */
export function needsOf(model: Model, inputs: readonly Value[], classifiers: readonly Classifier[]): Need[] {
  const stated = PICTURES.read(model);
  const hasPixels =
    stated && inputs.some(({ name, dims }) => dims?.length === 4 && name === (stated.input ?? name));
  const pictures = hasPixels ? pixelInputOf(model) : undefined;
  return inputs.map((input) => ({
    ...input,
    labels: classifiers.findLast((classifier) => classifier.input === input.name),
    pictures: pictures?.input === input.name ? pictures : undefined,
  }));
}

/** The model's label for each category. One that no box uses need not be known. */
export function placesOf(model: Model, data: DetectionDataset, count: number): number[] {
  const isUsed = (label: number): boolean => {
    for (let index = 0; index < data.samples.length; index++)
      if (data.samples.at(index)!.objects.some((object) => object.label === label)) return true;
    return false;
  };
  return matchClasses(data, CLASSES.read(model)?.names, count, isUsed);
}

export async function loaderFor(
  model: Model,
  needs: readonly Need[],
  data: Dataset,
  augmentation: Augmentation = {},
): Promise<Loader> {
  if (data.kind === 'arrays') {
    if (!augmentation.flip && !augmentation.crop) return arrayLoader(data, needs);
    throw new InputError(`Only pictures can be flipped or cropped, and ${quote(data.name)} holds arrays.`);
  }
  if (data.kind === 'boxes') {
    if (augmentation.crop) throw new InputError('Pictures with boxes can be flipped, but not cropped.');
    const detector = detectorOf(model);
    return detectionLoader(data, detector, placesOf(model, data, detector.classes), augmentation);
  }
  const pictures = pictureInputOf(model);
  const [labels, ...others] = needs.filter(({ name }) => name !== pictures.input);
  if (data.kind !== 'pictures' || !labels?.labels?.onePerSample || others.length > 0) {
    throw new InputError(
      `${quote(data.name)} gives a picture and its class, and the model needs ${quoteAll(needs.map(({ name }) => name))}. Feed it from an .npz file.`,
    );
  }
  return pictureLoader(
    data,
    pictures,
    labels,
    matchClasses(data, CLASSES.read(model)?.names, labels.labels.classes),
    augmentation,
  );
}
