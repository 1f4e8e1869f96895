// Readies a model for a dataset: its preprocessing, its classes, its head and its loss.
import { builderFor } from '../../custom-ops/definitions/index.js';
import type { Dataset, DetectionDataset, PictureDataset } from '../../data/dataset.js';
import { pictureInputOf, statePreprocessing } from '../../data/pictures/preprocessing.js';
import { randomStream } from '../../data/random.js';
import { InputError, quote } from '../../graph/errors.js';
import { SWITCHED_OFF } from '../../graph/metadata/phase.js';
import { CLASSES, type Classes, type Preprocessing } from '../../graph/metadata/pictures.js';
import { readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import { listOf, NAME, POSITIVE_COUNT, type Check } from '../../graph/option-checks.js';
import { range } from '../../graph/shapes/dims.js';
import { tryToOpenBatch, type SpecOptions } from '../prepare/training-spec.js';
import type { OptimizerOptions } from '../step/optimizers.js';
import { classifiersOf } from './classifier.js';
import { attachDetectorLosses } from './detector-losses.js';
import { addCandidates, detectorOf } from './detector.js';
import { headWidth, refitHead, type HeadChange } from './head.js';
import { predictionsOf } from './outputs.js';

export interface TaskOptions {
  /** What `fit` will train on. The model gets a head for its classes, and a loss if it has none. */
  data?: Dataset;
  /** How a picture becomes the input, where the model does not say or says otherwise. */
  pictures?: Partial<Preprocessing>;
  /** The names of the classes, or their number. By default those of the data. */
  classes?: readonly string[] | number;
}

export const CLASS_LIST: Check = {
  expected: 'a list of names, or their number',
  accepts: (value) =>
    POSITIVE_COUNT.accepts(value) || (listOf(NAME).accepts(value) && (value as string[]).length > 0),
};

interface Options extends TaskOptions, SpecOptions {
  optimizer?: OptimizerOptions;
  seed?: number;
}

/** Options to train with in place of the given ones, and what the user should know. */
interface Adaptation extends Pick<Options, 'loss' | 'optimizer'> {
  notes: string[];
}

/** Where nothing says how large a classifier's pictures are, larger ones are scaled to the usual side. */
const [LARGEST_KEPT_SIDE, USUAL_SIDE] = [256, 224];
/** Starting every class this unlikely keeps the many empty anchors from swamping the first steps. */
const CLASS_PRIOR = 0.01;

function wantedClasses({ data, classes }: Options): Classes | undefined {
  if (typeof classes === 'number') return { names: range(0, classes).map(String) };
  if (classes) return { names: classes };
  return data?.kind === 'arrays'
    ? undefined
    : data && { names: data.classes, ids: (data as DetectionDataset).ids };
}

/** A class that the model knows by name keeps its weights. So do all of them, if it names none and has as many. */
function fitClasses(
  model: Model,
  heads: readonly { logits: string; classes?: number }[],
  options: Options,
  start: Pick<HeadChange, 'bias' | 'deviation'>,
): string[] {
  const wanted = wantedClasses(options);
  if (!wanted) return [];
  const known = CLASSES.read(model)?.names;
  CLASSES.write(model, wanted);
  const random = randomStream(options.seed ?? 0, -2);
  const notes = heads.flatMap(({ logits, classes }) => {
    const kept = wanted.names.map((name, label) =>
      known && known[label] !== name
        ? known.indexOf(name)
        : known || classes === wanted.names.length
          ? label
          : -1,
    );
    if (classes === undefined || (kept.length === classes && kept.every((from, label) => from === label)))
      return [];
    refitHead(model, logits, { ...start, classes, kept, random });
    const fresh = kept.filter((from) => from < 0).length;
    return [`The head had ${classes} classes and now has ${kept.length}, of which ${fresh} start anew.`];
  });
  return [...new Set(notes)];
}

async function settleSize(model: Model, { samples }: PictureDataset): Promise<void> {
  if (pictureInputOf(model).size) return;
  const { height, width } = await samples.at(0)!.picture.size();
  const isKept = Math.max(height, width) <= LARGEST_KEPT_SIDE;
  statePreprocessing(model, { size: isKept ? [height, width] : [USUAL_SIDE, USUAL_SIDE] });
}

function hasLoss(model: Model): boolean {
  return (
    !!readTrainingInfo(model)?.losses.length || model.graph.outputs.some(({ dims }) => dims?.length === 0)
  );
}

async function adaptClassifier(model: Model, options: Options): Promise<Adaptation> {
  const { data, classes } = options;
  const heads = [...new Map(classifiersOf(model).map((head) => [head.logits, head])).values()];
  const main = heads.at(-1);
  if ((data?.kind === 'pictures' || classes) && !main?.onePerSample) {
    throw new InputError(
      `${data?.kind === 'pictures' ? `${quote(data.name)} holds pictures by class` : 'Classes were given'}, ` +
        'and the model has no one output with a score for each class. A detector trains on COCO JSON, and any model on an .npz file.',
    );
  }
  if (data?.kind === 'pictures') await settleSize(model, data);
  const notes = fitClasses(model, heads, options, { bias: 0 });
  if (!main || !data) return { notes };
  if (predictionsOf(model).length === 0) {
    const g = builderFor(model.graph);
    g.output(g.value(main.logits));
  }
  if (options.loss || hasLoss(model)) return { notes };
  notes.push(`The model has no loss, so it gets the cross entropy of ${quote(main.logits)}.`);
  return { notes, loss: { type: 'SparseSoftmaxCrossEntropy', input: main.logits, axis: main.axis } };
}

/** AdamW moves each weight by about its rate, so a wider layer needs a lower one. */
function detectorOptimizer(width: number, given: OptimizerOptions = { type: 'adamw' }): OptimizerOptions {
  const learningRate = given.type?.startsWith('adam')
    ? Math.min(Math.max(0.05 / width, 1e-4), 5e-3)
    : undefined;
  return { learningRate, clipGlobalNorm: 10, schedule: { type: 'cosine', warmupSteps: 100 }, ...given };
}

function adaptDetector(model: Model, options: Options): Adaptation {
  if (options.loss) throw new InputError('A detector gets its losses with its boxes. Give it no other.');
  // Before the losses, whose shapes follow the batch.
  tryToOpenBatch(model);
  const notes = fitClasses(model, [detectorOf(model)], options, {
    deviation: 0.01,
    bias: Math.log(CLASS_PRIOR / (1 - CLASS_PRIOR)),
  });
  const detector = detectorOf(model);
  const optimizer = detectorOptimizer(headWidth(builderFor(model.graph), detector.logits), options.optimizer);
  addCandidates(model, detector);
  return { notes, optimizer, loss: attachDetectorLosses(model, detector) };
}

/** Why training may not go as it did in Dragon. A detector is meant to be fine-tuned in that way. */
export function phaseWarnings(model: Model, { forceTrainPhase, data }: Options): string[] {
  const off =
    SWITCHED_OFF.read(model)?.operators.filter((type) => !forceTrainPhase || !type.includes('Norm')) ?? [];
  if (off.length === 0 || data?.kind === 'boxes') return [];
  return [
    `The model was converted in the test phase, so its ${off.join(' and ')} will not act as in training. Convert it with --phase train.`,
  ];
}

/** Edits the model. */
export async function adaptModel(model: Model, options: Options): Promise<Adaptation> {
  statePreprocessing(model, options.pictures);
  if (options.data?.kind === 'boxes') return adaptDetector(model, options);
  return options.data || options.classes ? adaptClassifier(model, options) : { notes: [] };
}
