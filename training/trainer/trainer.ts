import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import type { Value } from '../../graph/model.js';
import { writeModel } from '../../graph/onnx/write.js';
import { checkOptions, checkValue, listOf, NAME } from '../../graph/option-checks.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { RANDOM_STATE } from '../../graph/training-info.js';
import { convertTensor, weightsOf } from '../prepare/master-weights.js';
import type { Problem } from '../prepare/objective.js';
import { testPhaseModel } from '../prepare/test-phase.js';
import { buildStepGraph, type StepGraph } from '../step/build.js';
import type { Optimizer } from '../step/optimizers.js';
import { toTensor, type Backend } from './backend.js';
import { Evaluator } from './evaluator.js';
import { checkFeeds, pickFeeds, type Feeds } from './feeds.js';
import { together } from './ranks.js';
import { writeCheckpoint, type Progress } from './state/checkpoint.js';
import { agreeOnStart, type Sources, type Start } from './state/initial-state.js';
import { State } from './state/state.js';
import type { BaseTrainerOptions } from './trainer-options.js';

export interface StepResult {
  /** The weighted sum of `losses`, from before the update. In a group, that of the joined batch. */
  loss: number;
  losses: Record<string, number>;
  /** The steps taken, this one included. */
  step: number;
  learningRate: number;
}

/** A step met a loss, gradient or new weight that is not finite. It changed nothing, so training can go on. */
export class NonFiniteError extends InputError {
  override name = 'NonFiniteError';
}

interface Parts extends Start {
  backend: Backend;
  graph: Omit<StepGraph, 'model'>;
  session: InferenceSession;
}

export async function prepareTrainer(
  backend: Backend,
  sources: Sources,
  options: BaseTrainerOptions,
): Promise<Parts> {
  const start = await agreeOnStart(sources, options, backend.peers);
  let session: InferenceSession | undefined;
  try {
    return await together(backend.peers, async () => {
      const { model, ...graph } = buildStepGraph(
        start.problem,
        start.optimizer,
        backend.peers.size,
        backend.hasCpuKernels,
      );
      session = await backend.createSession(writeModel(model), State.sessionOptions(backend, graph.state));
      return { ...start, backend, graph, session };
    });
  } catch (error) {
    await session?.release();
    throw error;
  }
}

/** The Trainer without its runtime. Calls that overlap take effect in the order in which they were made. */
export class BaseTrainer {
  /** The inputs that `step` needs. */
  readonly inputs: readonly Value[];
  /** Your own notes, such as a place in the data. They are saved in checkpoints and come back on resuming. */
  readonly metadata: Map<string, string>;

  private readonly backend: Backend;
  private readonly problem: Problem;
  private readonly optimizer: Optimizer;
  private readonly graph: Parts['graph'];
  private readonly session: InferenceSession;
  private readonly state: State;
  private readonly evaluator: Evaluator;
  private progress: Progress;
  private queue: Promise<unknown> = Promise.resolve();
  private released?: Promise<void>;

  protected constructor({ backend, problem, optimizer, graph, session, checkpoint }: Parts) {
    this.backend = backend;
    this.problem = problem;
    this.optimizer = optimizer;
    this.graph = graph;
    this.session = session;
    this.progress = checkpoint.progress;
    this.metadata = checkpoint.metadata;
    this.inputs = [...problem.inputs.values()].filter(({ name }) => session.inputNames.includes(name));
    this.state = new State(backend, graph.state, checkpoint.tensors);
    this.evaluator = new Evaluator(backend, problem, this.state);
  }

  /** The steps taken, those before a resume included. */
  get steps(): number {
    return this.progress.step;
  }

  /** Forward, backward and update, in one run. */
  step(feeds: Feeds): Promise<StepResult> {
    return this.inTurn(async () => {
      const { settings, schedule, algorithm } = this.optimizer;
      const step = this.steps + 1;
      const rate = settings.learningRate * schedule(this.steps);
      const correction = algorithm.correction?.(settings, {
        step,
        rate,
        previousRate: this.progress.learningRate,
      });
      const results = await this.session.run(
        this.stepFeeds(feeds, rate, correction ?? 1),
        Object.fromEntries([...this.state.fetches(), [this.graph.report, null]]),
      );
      const report = [...(results[this.graph.report].data as Float32Array)];
      if (!report.every(Number.isFinite)) {
        this.state.reject(results);
        throw this.nonFinite(report);
      }
      this.state.accept(results);
      this.progress = { ...this.progress, step, learningRate: rate };
      const { losses } = this.problem;
      return {
        loss: losses.reduce((total, { weight }, index) => total + weight * report[index], 0),
        losses: Object.fromEntries(losses.map(({ name }, index) => [name, report[index]])),
        step,
        learningRate: rate,
      };
    });
  }

  /** Runs the test phase. `outputs` may name inner tensors; by default, all outputs and losses that `feeds` allow. */
  evaluate(feeds: Feeds, outputs?: readonly string[]): Promise<Record<string, Tensor>> {
    return this.inTurn(() => {
      checkValue('outputs', outputs, listOf(NAME));
      return this.evaluator.run(feeds, this.randomState(), outputs);
    });
  }

  /** A copy of every weight, running statistics and frozen ones included. */
  parameters(): Promise<Record<string, Tensor>> {
    return this.inTurn(async () => {
      const weights = [...(await this.copyWeights())];
      return Object.fromEntries(weights.map(([name, weight]) => [name, toTensor(this.backend, weight)]));
    });
  }

  /** A checkpoint, for the `resume` option. */
  save(): Promise<Uint8Array<ArrayBuffer>> {
    return this.saveThrough(async () => {});
  }

  /** The model in the test phase, with its present weights. `outputs` may name inner tensors. */
  export(options: { outputs?: readonly string[] } = {}): Promise<Uint8Array<ArrayBuffer>> {
    return this.inTurn(async () => {
      checkOptions('export options', options, { outputs: listOf(NAME) });
      const model = testPhaseModel(this.problem.model, options.outputs ?? this.problem.outputs);
      for (const [name, weight] of await this.copyWeights()) {
        if (model.graph.initializers.has(name)) model.graph.initializers.set(name, weight);
      }
      return writeModel(model);
    });
  }

  /** Frees the sessions and the state, after the calls already made. */
  release(): Promise<void> {
    return (this.released ??= this.inTurn(async () => {
      this.state.release();
      await this.evaluator.release();
      await this.session.release();
    }));
  }

  /** `store` takes its turn too, so that an older checkpoint never lands on a newer one. */
  protected saveThrough(
    store: (checkpoint: Uint8Array, rank: number) => Promise<void>,
  ): Promise<Uint8Array<ArrayBuffer>> {
    const metadata = new Map(this.metadata);
    return this.inTurn(async () => {
      const tensors = weightsOf(this.problem.model);
      for (const { key } of this.graph.state) tensors.set(key, (await this.state.read(key))!);
      const checkpoint = writeCheckpoint({ progress: this.progress, tensors, metadata });
      await store(checkpoint, this.backend.peers.rank);
      return checkpoint as Uint8Array<ArrayBuffer>;
    });
  }

  private inTurn<T>(task: () => Promise<T>): Promise<T> {
    if (this.released) return Promise.reject(new InputError('This Trainer has been released.'));
    const result = this.queue.then(task);
    this.queue = result.catch(() => {});
    return result;
  }

  private randomState(): Tensor {
    const seed = BigInt(this.progress.seed) + (BigInt(this.backend.peers.rank) << 32n);
    return toTensor(this.backend, tensorOf('int64', [2], [seed, this.steps]));
  }

  private stepFeeds(feeds: Feeds, rate: number, correction: number): InferenceSession.FeedsType {
    checkFeeds(this.problem, feeds);
    const { inputNames } = this.session;
    const scalar = (value: number): Tensor => toTensor(this.backend, tensorOf('float32', [], [value]));
    const supplied: [string, Tensor][] = [
      [this.graph.rate, scalar(rate)],
      [this.graph.correction, scalar(correction)],
      [RANDOM_STATE, this.randomState()],
    ];
    return Object.fromEntries([
      ...pickFeeds(this.backend, this.problem, inputNames, feeds),
      ...supplied.filter(([name]) => inputNames.includes(name)),
      ...this.state.feeds(),
    ]);
  }

  private nonFinite(report: readonly number[]): NonFiniteError {
    const index = report.findIndex((value) => !Number.isFinite(value));
    const loss = this.problem.losses.at(index);
    const what = loss
      ? `The loss ${quote(loss.name)} is ${report[index]}`
      : 'A gradient or a new weight is not finite';
    return new NonFiniteError(
      `${what} at step ${this.steps + 1}, so the step was not taken. ` +
        'Look for NaN or bad labels in the data, lower the learning rate, or clip the gradients.',
    );
  }

  private async copyWeights(): Promise<Map<string, TensorData>> {
    const weights = weightsOf(this.problem.model);
    for (const [name, initial] of weights) {
      weights.set(name, convertTensor((await this.state.read(name)) ?? initial, initial.type));
    }
    return weights;
  }
}
