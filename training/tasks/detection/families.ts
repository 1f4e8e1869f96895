// The kinds of detector, each known by what its file holds.
import { matchClasses, type DetectionDataset } from '../../../data/dataset.js';
import { definedNames } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import { DETECTION_OUTPUTS, DETECTIONS } from '../../../graph/metadata/detections.js';
import { DETECTOR_TRAINING } from '../../../graph/metadata/detector-training.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import { SSD_OUTPUTS } from '../../../graph/metadata/ssd.js';
import type { Model } from '../../../graph/model.js';
import type { Reader } from '../parts/prediction.js';
import { addCandidates, denseDecoderOf, denseHeadOf, detectorOf } from './detector.js';
import { closeTrainNet, dropBackgroundName, fasterRcnnOf, fasterRcnnReader } from './faster-rcnn.js';
import { denseObjective } from './objectives/dense.js';
import { fasterRcnnObjective } from './objectives/faster-rcnn.js';
import type { Objective } from './objectives/objective.js';
import { rcnnObjective } from './objectives/rcnn.js';
import { ssdObjective } from './objectives/ssd.js';
import { denseReader, finalReader, ssdReader } from './readers.js';

interface Family {
  /** It is a detector only where the data or the user ask for one. */
  isLatent?: boolean;
  /** Edits the model, before it predicts or trains. */
  prepare?(): void;
  /** Refuses a model that cannot train on boxes. */
  objective(): Objective;
  reader(): Reader;
  /** Where its own project stops counting detections. */
  leastScore?: number;
  /** The model's label for each class of the data. */
  placesOf(data: DetectionDataset): number[];
}

export function hasOutputs({ graph }: Model, names: readonly string[]): boolean {
  return names.every((name) => graph.outputs.some((output) => output.name === name));
}

/** A category that no box uses need not be known. */
function placesAmong(model: Model, data: DetectionDataset, count?: number): number[] {
  const isUsed = (label: number): boolean => {
    for (let index = 0; index < data.samples.length; index++)
      if (data.samples.at(index)!.objects.some((object) => object.label === label)) return true;
    return false;
  };
  return matchClasses(data, CLASSES.read(model)?.names, count, isUsed);
}

function refuse(message: string): never {
  throw new InputError(message);
}

const UNRECORDED = 'This detector was converted without its settings for training. Convert it again.';

function fromConfig(model: Model): Family | undefined {
  const [detections, { boxes, scores, labels, images }] = [DETECTIONS.read(model), DETECTION_OUTPUTS];
  if (!detections || !hasOutputs(model, [boxes, scores, labels, images])) return undefined;
  return {
    objective() {
      const training = DETECTOR_TRAINING.read(model);
      if (training?.family === 'rcnn') return rcnnObjective(model, training, detections.classes);
      if (training?.family === 'ssd') return ssdObjective(model, training, detections.classes);
      if (!denseDecoderOf(model)) refuse(UNRECORDED);
      return denseObjective(model, training?.family === 'dense' ? training : undefined);
    },
    reader: () => finalReader(model, false),
    leastScore: detections.scoreThreshold,
    placesOf: (data) => placesAmong(model, data, detections.classes),
  };
}

function tracedDense(model: Model): Family | undefined {
  const decoder = denseDecoderOf(model);
  return (
    decoder && {
      prepare: () => addCandidates(model, decoder),
      objective: () => denseObjective(model),
      reader: () => denseReader(detectorOf(model)),
      placesOf: (data) => placesAmong(model, data, denseHeadOf(model).classes),
    }
  );
}

function caffeSsd(model: Model): Family | undefined {
  const ssd = SSD_OUTPUTS.read(model);
  if (!ssd || !hasOutputs(model, [ssd.output])) return undefined;
  const { output, backgroundLabel, classes } = ssd;
  return {
    objective: () =>
      refuse(
        "A Caffe SSD does not train on boxes. SeetaDet's does, as do the detectors of `dragon-onnx new`.",
      ),
    reader: () => ssdReader(model, output),
    placesOf(data) {
      if (CLASSES.read(model)) return placesAmong(model, data);
      // Its background has a label, and the data's classes pass over it.
      const skipped = Number(backgroundLabel >= 0 && data.classes.length !== classes);
      return placesAmong(model, data, classes && classes - skipped).map((label) =>
        label >= backgroundLabel ? label + skipped : label,
      );
    },
  };
}

function fasterRcnn(model: Model): Family | undefined {
  const net = fasterRcnnOf(model);
  return (
    net && {
      prepare: () => dropBackgroundName(model, net),
      objective() {
        dropBackgroundName(model, net);
        const training = DETECTOR_TRAINING.read(model);
        return training?.family === 'py-faster-rcnn'
          ? fasterRcnnObjective(model, training, net)
          : refuse(UNRECORDED);
      },
      reader: () => fasterRcnnReader(model, net),
      leastScore: 0.05,
      placesOf: (data) => placesAmong(model, data, net.classes),
    }
  );
}

/** Its targets may also be fed as plain tensors, so it stays as it is until boxes call for it. */
function fasterRcnnTrainNet(model: Model): Family | undefined {
  const training = DETECTOR_TRAINING.read(model);
  if (training?.family !== 'py-faster-rcnn' || !training.fed) return undefined;
  const { rpn, rois, fed } = training;
  const names = new Set(definedNames(model.graph));
  if (![rpn.scores, rpn.deltas, rois, fed.logits, fed.deltas].every((name) => names.has(name)))
    return undefined;
  const unprepared = (): never =>
    refuse('A train net is readied for its boxes when the Trainer is made: Trainer.create(model, { data }).');
  return {
    isLatent: true,
    prepare() {
      closeTrainNet(model, training);
      fasterRcnn(model)!.prepare!();
    },
    objective: unprepared,
    reader: unprepared,
    placesOf: unprepared,
  };
}

export function familyOf(model: Model): Family | undefined {
  return (
    fromConfig(model) ??
    tracedDense(model) ??
    caffeSsd(model) ??
    fasterRcnn(model) ??
    fasterRcnnTrainNet(model)
  );
}
