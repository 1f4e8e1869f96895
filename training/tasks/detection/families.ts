// The kinds of detector, each known by what its file holds.
import { matchClasses, type DetectionDataset } from '../../../data/dataset.js';
import { DETECTION_OUTPUTS, DETECTIONS } from '../../../graph/metadata/detections.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import { SSD_OUTPUTS } from '../../../graph/metadata/ssd.js';
import type { Model } from '../../../graph/model.js';
import type { Reader } from '../parts/prediction.js';
import { addCandidates, denseDecoderOf, denseHeadOf, detectorOf } from './detector.js';
import { dropBackgroundName, fasterRcnnOf, fasterRcnnReader } from './faster-rcnn.js';
import { denseReader, finalReader, ssdReader } from './readers.js';

interface Family {
  /** Edits the model, before it predicts. */
  prepare?(): void;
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

function fromConfig(model: Model): Family | undefined {
  const [detections, { boxes, scores, labels, images }] = [DETECTIONS.read(model), DETECTION_OUTPUTS];
  if (!detections || !hasOutputs(model, [boxes, scores, labels, images])) return undefined;
  return {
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
      reader: () => fasterRcnnReader(model, net),
      leastScore: 0.05,
      placesOf: (data) => placesAmong(model, data, net.classes),
    }
  );
}

export function familyOf(model: Model): Family | undefined {
  return fromConfig(model) ?? tracedDense(model) ?? caffeSsd(model) ?? fasterRcnn(model);
}
