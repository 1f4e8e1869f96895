// Boxes with classes, and with masks. Every family predicts and is scored; SeetaDet's dense detectors also train.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { DetectionDataset } from '../../../data/dataset.js';
import { scaledSize } from '../../../data/detection/framing.js';
import { detectionLoader, TARGET_INPUTS } from '../../../data/detection/loader.js';
import { InputError } from '../../../graph/errors.js';
import { DETECTION_OUTPUTS, DETECTIONS } from '../../../graph/metadata/detections.js';
import type { OptimizerOptions } from '../../step/optimizers.js';
import { tryToOpenBatch } from '../../prepare/training-spec.js';
import { fitClasses, wantedClasses } from '../heads/classes.js';
import { headWidth } from '../heads/refit.js';
import { batchSizeFor } from '../parts/prediction.js';
import type { Task } from '../task.js';
import { denseHeadOf, detectorOf } from './detector.js';
import { familyOf, hasOutputs } from './families.js';
import { attachDetectorLosses } from './losses.js';
import { finalReader } from './readers.js';
import { boxScorer } from './scoring.js';

/** Starting every class this unlikely keeps the many empty anchors from swamping the first steps. */
const CLASS_PRIOR = 0.01;
/** SeetaDet's shortest schedule, and what a small dataset needs however few its pictures are. */
const RUN = { epochs: 12, leastSteps: 1500 };
const MOST_IN_BATCH = 16;

/** AdamW moves each weight by about its rate, so a wider layer needs a lower one. */
function optimizerFor(width: number, type: OptimizerOptions['type'] = 'adamw'): OptimizerOptions {
  const learningRate = type.startsWith('adam') ? Math.min(Math.max(0.05 / width, 1e-4), 5e-3) : undefined;
  return { type, learningRate, clipGlobalNorm: 10, schedule: { type: 'cosine', warmupSteps: 100 } };
}

export const detection: Task = {
  needs:
    'a SeetaDet detector that was converted from its config, a traced dense detector with its decoder (RetinaNet or FCOS), ' +
    "py-faster-rcnn's test net, or a Caffe SSD.",
  data: ['boxes'],
  losses: [],
  metrics: ['mAP', 'AP50'],
  trainsInTestPhase: true,
  tuning: { epochs: 12, leastSteps: 600, batch: { share: 1 / 3, least: 2, most: MOST_IN_BATCH } },
  augmentation: { zoom: [0.75, 1.33], crop: true, flip: true, colour: 0.2 },
  alwaysAugments: true,

  fits: ({ model }) => !!familyOf(model),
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
    const detections = DETECTIONS.read(model);
    if (detections) DETECTIONS.write(model, { ...detections, classes: head.classes });
    familyOf(model)!.prepare?.();
    return { notes, optimizer, loss: attachDetectorLosses(model, head) };
  },
  prepare: (model) => familyOf(model)!.prepare?.(),

  async training(model, inputs, data, augmentation) {
    if (!inputs.some(({ name }) => name === TARGET_INPUTS.labels))
      throw new InputError(
        'A detector is readied for its boxes when the Trainer is made: Trainer.create(model, { data }).',
      );
    const [boxes, detector] = [data as DetectionDataset, detectorOf(model)];
    const size = scaledSize(detector, await boxes.samples.at(0)!.picture.size());
    return {
      ...RUN,
      batchSize: Math.max(batchSizeFor(size, MOST_IN_BATCH), 2),
      loader: detectionLoader(boxes, detector, familyOf(model)!.placesOf(boxes), augmentation),
    };
  },
  async scorer(scoring, data, batchSize) {
    const [family, boxes] = [familyOf(scoring.model)!, data as DetectionDataset];
    return boxScorer(scoring, this.reader!(scoring.model)!, boxes, family.placesOf(boxes), {
      threshold: family.leastScore,
      batchSize,
    });
  },
  reader: (model) => familyOf(model)!.reader(),
};

export const instanceMasks: Task = {
  ...detection,
  needs: 'a SeetaDet detector with a mask head that was converted from its config.',
  metrics: ['maskAP', ...detection.metrics],
  fits: ({ model }) => !!DETECTIONS.read(model) && hasOutputs(model, Object.values(DETECTION_OUTPUTS)),
  reader: (model) => finalReader(model, true),
};
