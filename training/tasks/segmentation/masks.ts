// Joins masks to a model: its classes, its loss and its metrics.
import { arrayLoader } from '../../../data/arrays/loader.js';
import type { Loader } from '../../../data/batches.js';
import { matchClasses, type Dataset, type SegmentationDataset } from '../../../data/dataset.js';
import { countLabels } from '../../../data/metrics/classes.js';
import type { Augmentation } from '../../../data/pictures/augmentation.js';
import { pictureInputOf, pixelInputOf } from '../../../data/pictures/preprocessing.js';
import { bestClasses } from '../../../data/masks/class-maps.js';
import { maskLoader, readLabels, scalingMasks, type MaskTarget } from '../../../data/masks/loader.js';
import { CLASSES, type Classes } from '../../../graph/metadata/pictures.js';
import type { Model, Value } from '../../../graph/model.js';
import { wantedClasses } from '../heads/classes.js';
import { headsOf, mainHeadOf, type Head } from '../heads/find.js';
import { arraysFor, labelInputFor, needsOf } from '../parts/loaders.js';
import { type Tally } from '../parts/scoring.js';
import type { Request } from '../task.js';
import { scoreSize, wholeSize } from './sizes.js';

/** Without the last numbers, where the loss ignores those: CamVid's 11 is no class. */
function countedClasses({ classes, numbered }: SegmentationDataset, { ignored }: Head): readonly string[] {
  return numbered
    ? classes.slice(0, classes.findLastIndex((_, label) => !ignored.includes(label)) + 1)
    : classes;
}

/** Masks that name no classes stand for the model's, if it names enough. */
export function classesFor(model: Model, head: Head, request: Request): Classes | undefined {
  const { data, classes } = request;
  if (classes || data?.kind !== 'masks' || !data.numbered) return wantedClasses(request);
  const names = countedClasses(data, head);
  return names.length <= (CLASSES.read(model)?.names.length ?? 0) ? undefined : { names };
}

function targetFor(model: Model, inputs: readonly Value[], data: SegmentationDataset): MaskTarget {
  const head = mainHeadOf(model);
  const classes = countedClasses(data, head);
  const places = matchClasses({ ...data, classes }, CLASSES.read(model)?.names, head.classes);
  return {
    input: labelInputFor(data, pictureInputOf(model), inputs),
    places: data.classes.map((_, label) => places[label] ?? label),
    ignored: head.ignored,
  };
}

export async function loaderFor(
  model: Model,
  inputs: readonly Value[],
  data: Dataset,
  augmentation?: Augmentation,
): Promise<Loader> {
  const heads = headsOf(model);
  const { input, logits } = heads.at(-1)!;
  const pictures = pixelInputOf(model);
  const loader =
    data.kind === 'masks'
      ? maskLoader(data, pictures, wholeSize(model, pictures), targetFor(model, inputs, data), augmentation)
      : await arrayLoader(arraysFor(data, augmentation), needsOf(model, inputs, heads));
  const labels = inputs.find(({ name }) => name === input);
  return labels ? scalingMasks(loader, pictures, labels, (size) => scoreSize(model, logits, size)) : loader;
}

/** Against each mask at its own size, so that the metrics are those of `predict`. */
export function maskCounter(model: Model, inputs: readonly Value[], data: SegmentationDataset): Tally['add'] {
  const [{ logits }, target] = [mainHeadOf(model), targetFor(model, inputs, data)];
  return async (counts, results, _, indices) => {
    for (const [sample, index] of indices.entries()) {
      const truth = await readLabels(data.samples.at(index)!.mask, target);
      countLabels(counts, bestClasses(results[logits], sample, truth).data, truth.data, target.ignored);
    }
  };
}
