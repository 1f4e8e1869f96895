import type { InferenceSession, TensorConstructor } from 'onnxruntime-common';
import { DATASET, type Dataset } from '../../data/dataset.js';
import type { Picture } from '../../data/pictures/picture.js';
import { statePreprocessing } from '../../data/pictures/preprocessing.js';
import { InputError } from '../../graph/errors.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { RANDOM_STATE, readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import { writeModelOfAnySize } from '../../graph/onnx/external-data.js';
import {
  checkOptions,
  checkValue,
  listOf,
  NAME,
  POSITIVE_COUNT,
  quoteAll,
  required,
} from '../../graph/option-checks.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { tryToOpenBatch } from '../prepare/training-spec.js';
import { testPhaseModel } from '../prepare/test-phase.js';
import { trainBatchNorms, trainDropouts, usesBatchStatistics } from '../prepare/train-phase.js';
import { ALONE } from '../ranks.js';
import type { TaskOptions } from '../tasks/adapt.js';
import { addCandidates, denseDecoderOf, detectorOf } from '../tasks/detector.js';
import type { Network } from '../tasks/network.js';
import { predict, type Prediction, type PredictOptions } from '../tasks/prediction.js';
import { scorerFor, type Figures } from '../tasks/scoring.js';

/** These add to what the model says of itself, or overrule it. */
export interface PredictorOptions extends Pick<TaskOptions, 'pictures'> {
  /** The names of the classes, in the order of the scores. */
  classes?: readonly string[];
}

interface Runtime {
  Tensor: TensorConstructor;
  createSession(
    model: Uint8Array,
    options: Pick<InferenceSession.SessionOptions, 'externalData'>,
  ): Promise<InferenceSession>;
}

/** The Predictor without its runtime. */
export class BasePredictor {
  private readonly sessions = new Map<string, Promise<InferenceSession>>();
  private readonly network: Network;
  private isReleased = false;

  protected constructor(
    model: Model,
    { pictures, classes }: PredictorOptions,
    private readonly runtime: Runtime,
  ) {
    checkValue('options.classes', classes, listOf(NAME));
    statePreprocessing(model, pictures);
    if (classes) CLASSES.write(model, { names: classes });
    tryToOpenBatch(model);
    // As our own ops, which have a test phase.
    trainBatchNorms(model.graph, usesBatchStatistics);
    trainDropouts(model.graph, false);
    if (denseDecoderOf(model)) addCandidates(model, detectorOf(model));
    this.network = { model, run: (feeds, outputs) => this.run(feeds, outputs) };
  }

  /** For each picture its best classes, or the objects in it, best first. */
  predict(pictures: readonly Picture[], options?: PredictOptions): Promise<Prediction[][]> {
    return predict(this.network, pictures, options);
  }

  /** The figures over every sample. */
  async score(data: Dataset, options: { batchSize?: number } = {}): Promise<Figures> {
    checkValue('data', data, required(DATASET));
    checkOptions('options', options, { batchSize: POSITIVE_COUNT });
    const { model } = this.network;
    const losses =
      readTrainingInfo(model)?.losses ??
      model.graph.outputs
        .filter(({ dims }) => dims?.length === 0)
        .slice(0, 1)
        .map(({ name }) => ({ name, weight: 1 }));
    return (await scorerFor({ ...this.network, losses, peers: ALONE }, data, options.batchSize))();
  }

  /** Frees the sessions. */
  async release(): Promise<void> {
    this.isReleased = true;
    const sessions = [...this.sessions.values()];
    this.sessions.clear();
    await Promise.allSettled(sessions.map(async (session) => (await session).release()));
  }

  private async run(
    given: Record<string, TensorData>,
    outputs: readonly string[],
  ): Promise<Record<string, TensorData>> {
    if (this.isReleased) throw new InputError('This Predictor has been released.');
    const key = JSON.stringify(outputs);
    if (!this.sessions.has(key)) {
      const { model, externalData } = writeModelOfAnySize(testPhaseModel(this.network.model, outputs));
      this.sessions.set(key, this.runtime.createSession(model, { externalData }));
    }
    const session = await this.sessions.get(key)!;
    const feeds = new Map([...Object.entries(given), [RANDOM_STATE, tensorOf('int64', [2], [0, 0])]]);
    const missing = session.inputNames.filter((name) => !feeds.has(name));
    if (missing.length > 0)
      throw new InputError(`The model needs ${quoteAll(missing)} as well as a picture. Feed it arrays.`);
    const tensors = session.inputNames.map((name) => {
      const { type, data, dims } = feeds.get(name)!;
      return [name, new this.runtime.Tensor(type, data as never, dims)];
    });
    return (await session.run(Object.fromEntries(tensors))) as Record<string, TensorData>;
  }
}
