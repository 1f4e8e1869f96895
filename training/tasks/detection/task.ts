// Boxes with classes, and with masks. Its family says how a detector predicts, and what its targets and losses are.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { DetectionDataset } from '../../../data/dataset.js';
import { scaledSize } from '../../../data/detection/framing.js';
import { detectionLoader } from '../../../data/detection/loader.js';
import { ANCHOR_INPUTS } from '../../../data/detection/target-feeds.js';
import { InputError } from '../../../graph/errors.js';
import { DETECTION_OUTPUTS, DETECTIONS } from '../../../graph/metadata/detections.js';
import { DETECTOR_TRAINING } from '../../../graph/metadata/detector-training.js';
import type { Model } from '../../../graph/model.js';
import type { OptimizerOptions } from '../../step/optimizers.js';
import { tryToOpenBatch } from '../../prepare/training-spec.js';
import { fitClasses, wantedClasses } from '../heads/classes.js';
import { headWidth } from '../heads/refit.js';
import { batchSizeFor } from '../parts/prediction.js';
import type { Request, Task } from '../task.js';
import { familyOf, hasOutputs } from './families.js';
import { finalReader } from './readers.js';
import { boxScorer } from './scoring.js';

/** SeetaDet's shortest schedule, and what a small dataset needs however few its pictures are. */
const RUN = { epochs: 12, leastSteps: 1500 };
const MOST_IN_BATCH = 16;

/** AdamW moves each weight by about its rate, so a wider layer needs a lower one. */
function optimizerFor(width: number, type: OptimizerOptions['type'] = 'adamw'): OptimizerOptions {
  const learningRate = type.startsWith('adam') ? Math.min(Math.max(0.05 / width, 1e-4), 5e-3) : undefined;
  return { type, learningRate, clipGlobalNorm: 10, schedule: { type: 'cosine', warmupSteps: 100 } };
}

/** A size that the user gives holds in training too. */
function followGivenSize(model: Model, { pictures }: Request): void {
  const training = pictures?.resize || pictures?.size ? DETECTOR_TRAINING.read(model) : undefined;
  if (training && 'sizes' in training) DETECTOR_TRAINING.write(model, { ...training, sizes: undefined });
}

export const detection: Task = {
  needs:
    'a SeetaDet detector that was converted from its config, a traced dense detector with its decoder (RetinaNet or FCOS), ' +
    "py-faster-rcnn's test or train net, or a Caffe SSD.",
  data: ['boxes'],
  losses: [],
  metrics: ['mAP', 'AP50'],
  trainsInTestPhase: true,
  tuning: {
    epochs: 12,
    leastSteps: 800,
    rates: { trained: 1e-3, fresh: 0.04 },
    batch: { share: 1 / 3, least: 2, most: MOST_IN_BATCH },
  },
  augmentation: { zoom: [0.75, 1.33], crop: true, flip: true, colour: 0.2 },
  alwaysAugments: true,

  fits: ({ model }) => !!familyOf(model),
  evidence: ({ model }) => (familyOf(model)!.isLatent ? undefined : 'certain'),

  async adapt(model, request) {
    if (!request.data) return { notes: [] };
    if (request.loss) throw new InputError('A detector gets its losses with its boxes. Give it no other.');
    if (familyOf(model)!.isLatent) this.prepare!(model);
    // Before the losses, whose shapes follow the batch.
    tryToOpenBatch(model);
    followGivenSize(model, request);
    const wanted = wantedClasses(request)!;
    const notes = fitClasses(model, familyOf(model)!.objective().heads, wanted, request.seed);
    const detections = DETECTIONS.read(model);
    if (detections) DETECTIONS.write(model, { ...detections, classes: wanted.names.length });
    this.prepare!(model);

    const [objective, g] = [familyOf(model)!.objective(), builderFor(model.graph)];
    const optimizer = optimizerFor(headWidth(g, objective.heads[0]), request.optimizer?.type);
    const losses = g.scope('losses', () =>
      objective.losses(g, request.data as DetectionDataset, (note) => notes.push(note)),
    );
    const loss = Object.entries(losses).map(
      ([stem, value]) => g.op('Identity', [value], {}, { outputs: [g.names.claim(stem)] }).name,
    );
    return { notes, optimizer, loss };
  },
  prepare: (model) => familyOf(model)!.prepare?.(),

  async training(model, inputs, data, augmentation) {
    if (!inputs.some(({ name }) => name === ANCHOR_INPUTS.labels))
      throw new InputError(
        'A detector is readied for its boxes when the Trainer is made: Trainer.create(model, { data }).',
      );
    const [boxes, detector] = [data as DetectionDataset, familyOf(model)!.objective().input()];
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
