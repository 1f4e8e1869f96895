// What the tasks share whose head gives one row of scores for a picture.
import { arrayLoader } from '../../../data/arrays/loader.js';
import type { Loader } from '../../../data/batches.js';
import { matchClasses, type Dataset } from '../../../data/dataset.js';
import { rowsOf } from '../../../data/metrics/classes.js';
import type { Augmentation } from '../../../data/pictures/augmentation.js';
import { denseLabels, pictureLoader } from '../../../data/pictures/loader.js';
import { pictureInputOf, statePreprocessing } from '../../../data/pictures/preprocessing.js';
import { InputError, quote } from '../../../graph/errors.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import type { Model, Value } from '../../../graph/model.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { classLabelsOf } from '../../prepare/losses/class-labels.js';
import { arraysFor, labelInputFor, needsOf, sourceOf } from '../parts/loaders.js';
import { best, wholePictures, type Reader } from '../parts/prediction.js';
import type { Adaptation, Request } from '../task.js';
import { fitClasses, wantedClasses } from './classes.js';
import { headsOf, mainHeadOf, type Head } from './find.js';
import { changeActivation, showLogits, targetInputs } from './outputs.js';

/** Where nothing says how large a classifier's pictures are, larger ones are scaled to the usual side. */
const [LARGEST_KEPT_SIDE, USUAL_SIDE] = [256, 224];

async function settleSize(model: Model, data: Dataset): Promise<void> {
  if (data.kind === 'arrays' || pictureInputOf(model).size) return;
  const { height, width } = await data.samples.at(0)!.picture.size();
  const isKept = Math.max(height, width) <= LARGEST_KEPT_SIDE;
  statePreprocessing(model, { size: isKept ? [height, width] : [USUAL_SIDE, USUAL_SIDE] });
}

export async function adaptRows(
  model: Model,
  request: Request,
  activation: Head['activation'],
): Promise<Adaptation> {
  const { data, seed } = request;
  const notes = data ? changeActivation(model, mainHeadOf(model), activation) : [];
  if (data && data.kind !== 'arrays' && mainHeadOf(model).shape !== 'row')
    throw new InputError(
      `${quote(data.name)} has classes for whole pictures, and the model scores each pixel or step. Give it masks, or an .npz file.`,
    );
  if (data) await settleSize(model, data);
  const wanted = wantedClasses(request);
  if (wanted) notes.push(...fitClasses(model, headsOf(model), wanted, seed));
  if (data) showLogits(model, mainHeadOf(model));
  return { notes };
}

/** The input that takes a number for each class, where the loss does not read class numbers. */
export function denseInputOf(model: Model, head: Head, inputs: readonly Value[]): Value | undefined {
  const sparse = classLabelsOf(model).filter(({ classes }) => classes === head.classes);
  const targets = targetInputs(model, head, inputs);
  const isSparse = targets.some(({ name }) => sparse.some(({ input }) => input === name));
  return head.shape === 'row' && !isSparse && targets.length === 1 ? targets[0] : undefined;
}

/** Gives the loss its labels in the form that it reads, whichever form the data has. */
export async function rowLoader(
  model: Model,
  inputs: readonly Value[],
  data: Dataset,
  augmentation: Augmentation = {},
): Promise<Loader> {
  const heads = headsOf(model);
  const head = heads.at(-1)!;
  const [needs, dense] = [needsOf(model, inputs, heads), denseInputOf(model, head, inputs)];
  if (data.kind === 'pictures' || data.kind === 'labels') {
    const pictures = pictureInputOf(model);
    const places = matchClasses(data, CLASSES.read(model)?.names, head.classes);
    const labels = { ...labelInputFor(data, pictures, inputs), classes: dense && head.classes };
    return pictureLoader(data, pictures, labels, places, augmentation);
  }
  const arrays = arraysFor(data, augmentation);
  const source = dense && sourceOf(arrays, needs, dense.name);
  if (!source || source.dims.slice(1).some((size) => size !== 1) || head.classes === 1)
    return arrayLoader(arrays, needs);
  const labels = { classes: head.classes, ignored: [], onePerSample: true };
  const sparse = { name: dense.name, type: 'int32', labels } as const;
  const loader = await arrayLoader(
    arrays,
    needs.map((need) => (need.name === dense.name ? sparse : need)),
  );
  return {
    ...loader,
    async load(request) {
      const feeds = await loader.load(request);
      const rows = toNumbers(feeds[dense.name]).map((label) => [label]);
      return { ...feeds, [dense.name]: denseLabels(dense, head.classes!, rows) };
    },
  };
}

export function rowReader(
  model: Model,
  top: number,
  probabilities: (logits: readonly number[]) => number[],
): Reader | undefined {
  const { logits, axis, shape } = mainHeadOf(model);
  if (shape !== 'row') return undefined;
  return {
    ...wholePictures(model),
    outputs: [logits],
    defaults: { threshold: 0, top, nms: 1 },
    read: async (outputs, _, choice) =>
      rowsOf(outputs[logits], axis).map((row) =>
        best(
          probabilities(row).map((score, label) => ({ label, score })),
          choice,
        ),
      ),
  };
}
