import type { InferenceSession, TensorConstructor } from 'onnxruntime-common';
import { builderFor } from '../../custom-ops/definitions/index.js';
import { DATASET, type Dataset } from '../../data/dataset.js';
import type { Picture } from '../../data/pictures/picture.js';
import { stateInputs } from '../../data/pictures/preprocessing.js';
import { copyModel } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import { TASK } from '../../graph/metadata/task.js';
import { RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import { writeModelOfAnySize } from '../../graph/onnx/external-data.js';
import {
  ANYTHING,
  checkOptions,
  checkValue,
  oneOf,
  POSITIVE_COUNT,
  quoteAll,
  required,
} from '../../graph/option-checks.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { testPhaseModel } from '../prepare/test-phase.js';
import { trainBatchNorms, trainDropouts, usesBatchStatistics } from '../prepare/train-phase.js';
import { resolveLoss, tryToOpenBatch, type Loss } from '../prepare/training-spec.js';
import { ALONE } from '../ranks.js';
import type { TaskOptions } from '../tasks/adapt.js';
import { decideTask, taskOf, taskOfLabels } from '../tasks/decide.js';
import { chooseLosses } from '../tasks/losses.js';
import type { Network } from '../tasks/parts/network.js';
import type { Prediction, PredictOptions } from '../tasks/parts/prediction.js';
import type { Figures } from '../tasks/parts/scoring.js';
import { predictByTask } from '../tasks/predict.js';
import { TASK_NAMES, type TaskName } from '../tasks/table.js';

/** These add to what the model says of itself, or overrule it. */
export interface PredictorOptions extends Pick<TaskOptions, 'pictures' | 'task'> {
  /** The names of the classes, in the order of the scores. */
  classes?: readonly string[];
}

export interface ScoreOptions {
  /** Samples in one run. */
  batchSize?: number;
  /** As the Trainer's option, and with the same default. */
  loss?: Loss | readonly Loss[];
  /** Told of each guess. */
  onNote?(text: string): void;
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
  /** What the model is for. */
  readonly task: TaskName;
  /** What was guessed about it. */
  readonly notes: readonly string[];

  private readonly sessions = new Map<string, Promise<InferenceSession>>();
  private readonly network: Network;
  /** The model before its task was decided, where the data may know better than the graph. */
  private readonly undecided?: Model;
  private isReleased = false;

  /** Takes `model` over. */
  constructor(
    model: Model,
    options: PredictorOptions,
    private readonly runtime: Runtime,
  ) {
    checkValue('options.task', options.task, oneOf(TASK_NAMES));
    stateInputs(model, options);
    tryToOpenBatch(model);
    // As our own ops, which have a test phase.
    trainBatchNorms(model.graph, usesBatchStatistics);
    trainDropouts(model.graph, false);
    this.undecided = options.task || TASK.read(model) ? undefined : copyModel(model);
    ({ task: this.task, notes: this.notes } = decideTask(model, { task: options.task }));
    taskOf(model).prepare?.(model);
    this.network = this.networkOf(model, 'predict');
  }

  /** For each picture its classes, boxes or masks, best first. */
  predict(pictures: readonly Picture[], options?: PredictOptions): Promise<Prediction[][]> {
    return predictByTask(this.network, pictures, options);
  }

  /** The metrics over every sample. */
  async score(data: Dataset, options: ScoreOptions = {}): Promise<Figures> {
    checkValue('data', data, required(DATASET));
    checkOptions('options', options, { batchSize: POSITIVE_COUNT, loss: ANYTHING, onNote: ANYTHING });
    const { batchSize, loss, onNote } = options;
    const model = copyModel(this.undecided ?? this.network.model);
    if (this.undecided) {
      const task = await taskOfLabels(model, { data, loss });
      for (const note of decideTask(model, { task, data, loss }).notes) onNote?.(note);
      taskOf(model).prepare?.(model);
    }
    const chosen = chooseLosses(model, data, loss);
    for (const note of chosen.notes) onNote?.(note);
    const [g, outputs] = [builderFor(model.graph), model.graph.outputs.map(({ name }) => name)];
    const losses = chosen.losses.map((each) => resolveLoss(g, each, outputs));
    const network = this.networkOf(model, JSON.stringify([TASK.read(model), chosen.losses]));
    return (await taskOf(model, data).scorer({ ...network, losses, peers: ALONE }, data, batchSize))();
  }

  /** Frees the sessions. */
  async release(): Promise<void> {
    this.isReleased = true;
    const sessions = [...this.sessions.values()];
    this.sessions.clear();
    await Promise.allSettled(sessions.map(async (session) => (await session).release()));
  }

  /** Models with one `label` are the same, and share their sessions. */
  private networkOf(model: Model, label: string): Network {
    return { model, run: (feeds, outputs) => this.run(model, label, feeds, outputs) };
  }

  private async run(
    whole: Model,
    label: string,
    given: Record<string, TensorData>,
    outputs: readonly string[],
  ): Promise<Record<string, TensorData>> {
    if (this.isReleased) throw new InputError('This Predictor has been released.');
    const key = JSON.stringify([label, outputs]);
    if (!this.sessions.has(key)) {
      const { model, externalData } = writeModelOfAnySize(testPhaseModel(whole, outputs));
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
