// Boxes with classes. Two families predict and are scored: SeetaDet's dense detectors, which also train, and Caffe's SSD.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { matchClasses, type DetectionDataset } from '../../../data/dataset.js';
import { detectionLoader, scaledSize, TARGET_INPUTS } from '../../../data/detection/loader.js';
import { InputError } from '../../../graph/errors.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import { SSD_OUTPUTS, type SsdOutputs } from '../../../graph/metadata/ssd.js';
import type { Model } from '../../../graph/model.js';
import type { OptimizerOptions } from '../../step/optimizers.js';
import { tryToOpenBatch } from '../../prepare/training-spec.js';
import { fitClasses, wantedClasses } from '../heads/classes.js';
import { headWidth } from '../heads/refit.js';
import { batchSizeFor, type Reader } from '../parts/prediction.js';
import type { Task } from '../task.js';
import { addCandidates, denseDecoderOf, denseHeadOf, detectorOf, SUPPORTED } from './detector.js';
import { attachDetectorLosses } from './losses.js';
import { detectorReader, ssdReader } from './readers.js';
import { boxScorer } from './scoring.js';

/** Starting every class this unlikely keeps the many empty anchors from swamping the first steps. */
const CLASS_PRIOR = 0.01;
/** SeetaDet's shortest schedule, and what a small dataset needs however few its pictures are. */
const RUN = { epochs: 12, leastSteps: 1500 };
const MOST_IN_BATCH = 16;

function ssdOf(model: Model): SsdOutputs | undefined {
  const ssd = SSD_OUTPUTS.read(model);
  return model.graph.outputs.some(({ name }) => name === ssd?.output) ? ssd : undefined;
}

function readerOf(model: Model): Reader {
  const ssd = ssdOf(model);
  return ssd ? ssdReader(model, ssd.output) : detectorReader(detectorOf(model));
}

/** The model's label for each category. One that no box uses need not be known. */
function placesOf(model: Model, data: DetectionDataset): number[] {
  const isUsed = (label: number): boolean => {
    for (let index = 0; index < data.samples.length; index++)
      if (data.samples.at(index)!.objects.some((object) => object.label === label)) return true;
    return false;
  };
  const [names, ssd] = [CLASSES.read(model)?.names, ssdOf(model)];
  if (!ssd || names) return matchClasses(data, names, ssd ? undefined : denseHeadOf(model).classes, isUsed);
  // An SSD's background has a label, and the data's classes pass over it.
  const { backgroundLabel, classes } = ssd;
  const skipped = Number(backgroundLabel >= 0 && data.classes.length !== classes);
  return matchClasses(data, undefined, classes && classes - skipped).map((label) =>
    label >= backgroundLabel ? label + skipped : label,
  );
}

/** AdamW moves each weight by about its rate, so a wider layer needs a lower one. */
function optimizerFor(width: number, type: OptimizerOptions['type'] = 'adamw'): OptimizerOptions {
  const learningRate = type.startsWith('adam') ? Math.min(Math.max(0.05 / width, 1e-4), 5e-3) : undefined;
  return { type, learningRate, clipGlobalNorm: 10, schedule: { type: 'cosine', warmupSteps: 100 } };
}

export const detection: Task = {
  needs: SUPPORTED,
  data: ['boxes'],
  losses: [],
  metrics: ['mAP', 'AP50'],
  trainsInTestPhase: true,

  fits: ({ model }) => !!(denseDecoderOf(model) ?? ssdOf(model)),
  evidence: () => 'certain',

  async adapt(model, request) {
    if (!request.data) return { notes: [] };
    if (request.loss) throw new InputError('A detector gets its losses with its boxes. Give it no other.');
    // Before the losses, whose shapes follow the batch.
    tryToOpenBatch(model);
    const notes = fitClasses(model, [denseHeadOf(model)], wantedClasses(request), {
      deviation: 0.01,
      bias: Math.log(CLASS_PRIOR / (1 - CLASS_PRIOR)),
      seed: request.seed,
    });
    const head = denseHeadOf(model);
    const optimizer = optimizerFor(headWidth(builderFor(model.graph), head.logits), request.optimizer?.type);
    addCandidates(model, head.decoder);
    return { notes, optimizer, loss: attachDetectorLosses(model, head) };
  },
  prepare(model) {
    const decoder = denseDecoderOf(model);
    if (decoder) addCandidates(model, decoder);
  },

  async training(model, inputs, data, augmentation) {
    if (!inputs.some(({ name }) => name === TARGET_INPUTS.labels))
      throw new InputError(
        'A detector is readied for its boxes when the Trainer is made: Trainer.create(model, { data }).',
      );
    if (augmentation.crop) throw new InputError('Pictures with boxes can be flipped, but not cropped.');
    const [boxes, detector] = [data as DetectionDataset, detectorOf(model)];
    const size = scaledSize(detector, await boxes.samples.at(0)!.picture.size());
    return {
      ...RUN,
      batchSize: Math.max(batchSizeFor(size, MOST_IN_BATCH), 2),
      loader: detectionLoader(boxes, detector, placesOf(model, boxes), augmentation),
    };
  },
  async scorer(scoring, data, batchSize) {
    const [{ model }, boxes] = [scoring, data as DetectionDataset];
    return boxScorer(scoring, readerOf(model), boxes, placesOf(model, boxes), batchSize);
  },
  reader: readerOf,
};
