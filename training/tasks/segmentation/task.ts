// Semantic segmentation: one class for each pixel, by a softmax.
import { IGNORED_LABEL } from '../../../data/dataset.js';
import { classFigures, countScores, emptyCounts, pixelFigures } from '../../../data/metrics/classes.js';
import { pictureInputOf, statePreprocessing } from '../../../data/pictures/preprocessing.js';
import { regionsOf } from '../../../data/masks/class-maps.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import type { AttachedLoss } from '../../prepare/attached-losses.js';
import { fitClasses } from '../heads/classes.js';
import { headsOf, mainHeadOf, type Head } from '../heads/find.js';
import { labelsNameFor, showLogits, targetInputs } from '../heads/outputs.js';
import { startUpsamplers } from '../heads/upsamplers.js';
import { firstValues, spareArrays, USUAL_AUGMENTATION, USUAL_RUN } from '../parts/loaders.js';
import { batchSizeFor, stretchedPictures } from '../parts/prediction.js';
import { classNames, inputsToScore, tallying } from '../parts/scoring.js';
import type { Task } from '../task.js';
import { tensors } from '../tensors.js';
import { classesFor, loaderFor, maskCounter } from './masks.js';
import { keepsSize, usualSize, wholeSize } from './sizes.js';

/** As torchvision trains its models. */
const AUXILIARY_WEIGHT = 0.5;
const RUN = { epochs: 10, leastSteps: 300 };
/** A higher rate sets back pretrained filters into which the exporter has folded their batch norms. */
const OPTIMIZER = {
  type: 'adamw',
  learningRate: 1e-4,
  clipGlobalNorm: 10,
  schedule: { type: 'cosine', warmupSteps: 20 },
} as const;
/** Up to four channels may as well be a picture, a depth or a flow. */
const MOST_COLOURS = 4;

function ignoredBy({ ignored, classes = 0 }: Head): readonly number[] {
  return classes > IGNORED_LABEL || ignored.includes(IGNORED_LABEL) ? ignored : [...ignored, IGNORED_LABEL];
}

export const segmentation: Task = {
  needs: 'a model with an output of [batch, classes, height, width] that ends in no sigmoid.',
  data: ['masks', 'arrays'],
  losses: ['SparseSoftmaxCrossEntropy', 'SoftmaxFocalLoss', 'NLLLoss'],
  metrics: ['mIoU', 'pixelAccuracy', 'loss'],
  tuning: { ...RUN, rates: { trained: 5e-4, fresh: 0.04 }, batch: { share: 0.5, least: 4, most: 16 } },
  augmentation: USUAL_AUGMENTATION,

  fits({ model, heads }) {
    const head = heads.at(-1);
    const takesPictures = model.graph.inputs.some(({ dims }) => dims?.length === 4);
    return (
      takesPictures && head?.shape === 'map' && head.classes !== undefined && head.activation !== 'sigmoid'
    );
  },
  evidence({ model, heads }) {
    const head = heads.at(-1)!;
    // An RPN has a softmax loss on a map too, and targets for its boxes beside it.
    if (head.input !== undefined) return targetInputs(model, head).length === 1 ? 'certain' : undefined;
    if (head.activation) return 'likely';
    const hasClasses = head.classes! > MOST_COLOURS || head.classes === CLASSES.read(model)?.names.length;
    return hasClasses && keepsSize(model, head.logits) ? 'likely' : undefined;
  },
  async recognisesLabels({ model, heads }, data) {
    const [masks, ...others] = spareArrays(model, heads.at(-1)!, data);
    const isOneChannel =
      masks?.dims.length === 3 || (masks?.dims.length === 4 && [masks.dims[1], masks.dims[3]].includes(1));
    return (
      others.length === 0 &&
      isOneChannel &&
      heads.at(-1)!.classes! > 1 &&
      (await firstValues(masks)).every(Number.isInteger)
    );
  },

  async adapt(model, request) {
    const { data, seed, optimizer } = request;
    if (data?.kind === 'masks' && !pictureInputOf(model).size) {
      const { height, width } = usualSize(await data.samples.at(0)!.picture.size());
      statePreprocessing(model, { size: [height, width] });
    }
    const heads = headsOf(model);
    const head = heads.at(-1)!;
    const notes = fitClasses(model, heads, classesFor(model, head, request), seed);
    if (!data) return { notes };
    notes.push(...startUpsamplers(model, head.logits));
    showLogits(model, head);
    return { notes, optimizer: data.kind === 'masks' && !optimizer?.type ? OPTIMIZER : undefined };
  },
  attach(model, data, given = { type: 'SparseSoftmaxCrossEntropy' }) {
    const heads = headsOf(model);
    const main = heads.at(-1)!;
    if (data.kind === 'arrays' && spareArrays(model, main, data).length === 0) return [];
    const usual = { labels: main.input ?? labelsNameFor(model), ignoreLabels: ignoredBy(main) };
    if (given.input || given.type === 'NLLLoss') return [{ ...usual, ...given } as AttachedLoss];
    const others = main.input === undefined && keepsSize(model, main.logits) ? heads.slice(0, -1) : [];
    const weight = AUXILIARY_WEIGHT * (given.weight ?? 1);
    return [
      ...others
        .filter(({ logits }) => keepsSize(model, logits))
        .map(({ logits }) => ({ ...usual, ...given, input: logits, name: `${logits}/loss`, weight })),
      { ...usual, input: main.logits, ...given },
    ] as AttachedLoss[];
  },

  async training(model, inputs, data, augmentation) {
    const loader = await loaderFor(model, inputs, data, augmentation);
    if (data.kind === 'arrays') return { ...USUAL_RUN, loader };
    const [height, width] = pictureInputOf(model).size ?? [Infinity, Infinity];
    return { ...RUN, loader, batchSize: Math.max(batchSizeFor({ width, height }, 8), 2) };
  },
  async scorer(scoring, data, batchSize) {
    const { model } = scoring;
    const { logits, classes, input, ignored } = mainHeadOf(model);
    const inputs = inputsToScore(scoring, data, [logits]);
    if (!inputs.some(({ name }) => name === input)) return tensors.scorer(scoring, data, batchSize);
    const [loader, names] = [await loaderFor(model, inputs, data), classNames(model, data)];
    const tally = { outputs: [logits], start: () => emptyCounts(classes!) };
    if (data.kind !== 'masks') {
      return tallying(scoring, loader, batchSize, {
        ...tally,
        add: (counts, results, feeds) =>
          countScores(counts, results[logits], 1, toNumbers(feeds[input!]), ignored),
        figures: (counts) => ({ ...classFigures(counts), ...pixelFigures(counts, names) }),
      });
    }
    const size = wholeSize(model, pictureInputOf(model));
    return tallying(scoring, loader, typeof size === 'function' ? 1 : (batchSize ?? batchSizeFor(size, 64)), {
      ...tally,
      add: maskCounter(model, inputs, data),
      figures: (counts) => pixelFigures(counts, names),
    });
  },
  reader(model) {
    const [{ logits }, input] = [mainHeadOf(model), pictureInputOf(model)];
    return {
      ...stretchedPictures(input, wholeSize(model, input)),
      outputs: [logits],
      defaults: { threshold: 0, top: Infinity, nms: 1 },
      read: (outputs, pictures, { threshold, top }) =>
        Promise.all(
          pictures.map(async (picture, sample) =>
            regionsOf(outputs[logits], sample, await picture.size())
              .filter(({ score }) => !(score < threshold))
              .slice(0, top),
          ),
        ),
    };
  },
  drawn: (found) => found.filter(({ name }) => !/^(0|_*background_*|bg)$/i.test(name)),
};
