import type { Tensor } from 'onnxruntime-common';
import { DATASET, type Dataset } from '../../data/dataset.js';
import type { Picture } from '../../data/pictures/picture.js';
import { InputError, quote } from '../../graph/errors.js';
import { RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Value } from '../../graph/model.js';
import { checkValue, listOf, NAME, required } from '../../graph/option-checks.js';
import { copyTensor, tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { checkSharedAxes } from '../prepare/shared-axes.js';
import { weightsOf } from '../prepare/master-weights.js';
import type { TrainingSpec } from '../prepare/training-spec.js';
import type { WeightDecision } from '../prepare/weights/parameters.js';
import { onAllRanks } from '../ranks.js';
import { buildStepGraph, type StepConfig, type StepGraph } from '../step/build.js';
import type { Optimizer } from '../step/optimizers.js';
import { taskNameOf, taskOf } from '../tasks/decide.js';
import type { Prediction, PredictOptions } from '../tasks/parts/prediction.js';
import type { Figures, Scoring } from '../tasks/parts/scoring.js';
import { predictByTask } from '../tasks/predict.js';
import type { TaskName } from '../tasks/table.js';
import { toTensor, type Backend } from './backend.js';
import { checkSamples, explainMemory } from './batch-checks.js';
import { checkFeeds, pickFeeds, type Feeds } from './feeds.js';
import { fit, type Fitting } from './fit/fit.js';
import { storeHistory, type FitHistory } from './fit/history.js';
import { checkFitOptions, type FitOptions, type FitResult } from './fit/options.js';
import type { LabelCheck } from './label-check.js';
import type { Recipe } from './recipe/recipe.js';
import { Accumulator } from './sessions/accumulator.js';
import { Evaluator } from './sessions/evaluator.js';
import { compile, runProgram, scalarFeed, type Entries, type Program } from './sessions/program.js';
import { writeCheckpoint, type Progress } from './state/checkpoint.js';
import { exportModel, type ExportOptions } from './state/export.js';
import { agreeOnInitialState, type Sources, type InitialState } from './state/initial-state.js';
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

const WITHOUT_BFLOAT16 =
  'Training in float32: bfloat16 needs the native CPU kernels, on a processor with AVX-512 BF16 instructions.';
const IN_BFLOAT16 =
  'Training in bfloat16, which is faster on this processor. --precision float32 overrules that.';

interface Parts extends InitialState {
  backend: Backend;
  config: StepConfig;
  program: Program<StepGraph>;
}

export async function prepareTrainer(
  backend: Backend,
  sources: Sources,
  options: BaseTrainerOptions,
): Promise<Parts> {
  const initial = await agreeOnInitialState(sources, options, backend);
  const { spec, optimizer } = initial;
  const { peers, stepOps, takesAllLayers, hasBfloat16 = false } = backend;
  const wantsBfloat16 = (options.precision ?? initial.checkpoint.recipe?.precision) === 'bfloat16';
  const config = {
    spec,
    optimizer,
    ranks: peers.size,
    stepOps,
    takesAllLayers,
    bfloat16: wantsBfloat16 && hasBfloat16,
  };
  const notes = [...initial.notes];
  if (wantsBfloat16 && !hasBfloat16) notes.push(WITHOUT_BFLOAT16);
  else if (wantsBfloat16 && !options.precision) notes.push(IN_BFLOAT16);
  return {
    ...initial,
    notes,
    backend,
    config,
    program: await compile(backend, () => buildStepGraph(config)),
  };
}

/** The Trainer without its runtime. Calls that overlap take effect in the order in which they were made. */
export class BaseTrainer {
  /** What the model is for. */
  readonly task: TaskName;
  /** The inputs that `step` needs. */
  readonly inputs: readonly Value[];
  /** Every weight of the model: whether it is trained, and why. */
  readonly weights: readonly WeightDecision[];
  /** Your own notes, such as a place in the data. They are saved in checkpoints and come back on resuming. */
  readonly metadata: Map<string, string>;
  /** What was changed in the model to suit the data, and what may keep it from learning. */
  readonly notes: readonly string[];
  /** What was chosen for fine-tuning, where the weights are trained and no optimizer or rate was given. */
  readonly recipe?: Recipe;

  private readonly backend: Backend;
  private readonly spec: TrainingSpec;
  private readonly optimizer: Optimizer;
  private readonly program: Program<StepGraph>;
  private readonly accumulator: Accumulator;
  private readonly labels: LabelCheck;
  private readonly state: State;
  private readonly evaluator: Evaluator;
  private readonly settings: string;
  private readonly warnings: readonly string[];
  private history?: FitHistory;
  private isFitting = false;
  private progress: Progress;
  private queue: Promise<unknown> = Promise.resolve();
  private released?: Promise<void>;

  protected constructor({
    backend,
    spec,
    optimizer,
    config,
    program,
    checkpoint,
    settings,
    notes,
    warnings,
  }: Parts) {
    this.task = taskNameOf(spec.model);
    this.settings = settings;
    this.warnings = warnings;
    this.notes = [...notes, ...warnings];
    this.backend = backend;
    this.spec = spec;
    this.optimizer = optimizer;
    this.program = program;
    this.weights = spec.weights;
    this.progress = checkpoint.progress;
    this.metadata = checkpoint.metadata;
    this.recipe = checkpoint.recipe;
    this.inputs = [...spec.inputs.values()].filter(({ name }) => program.session.inputNames.includes(name));
    this.state = new State(
      backend,
      program.state.map(({ key }) => [key, checkpoint.tensors.get(key)!]),
    );
    this.state.standIn(spec.model.graph.initializers);
    this.accumulator = new Accumulator(backend, config, this.state);
    this.evaluator = new Evaluator(backend, spec, this.state);
    this.labels = this.evaluator.labelCheck(spec.losses.map(({ name }) => name));
  }

  /** The steps taken, those before a resume included. */
  get steps(): number {
    return this.progress.step;
  }

  /**
   * Forward, backward and update, in one run. A list of batches accumulates: they run one after another, and one
   * update follows the mean of their gradients.
   */
  step(feeds: Feeds | readonly Feeds[]): Promise<StepResult> {
    return this.takeStep([feeds].flat());
  }

  /** Trains on a dataset for some epochs, from where the run stands. It is the loop of `dragon-onnx train`. */
  async fit(data: Dataset, options: FitOptions = {}): Promise<FitResult> {
    checkValue('data', data, required(DATASET));
    checkFitOptions(options);
    if (this.isFitting) throw new InputError('This Trainer is fitting already. Wait for that to end.');
    this.isFitting = true;
    const { inputs, settings, spec, progress } = this;
    const fitting: Fitting = {
      ...this.scoring(),
      trainer: this,
      inputs,
      settings,
      seed: progress.seed,
      recipe: this.recipe,
      whyBatchIsFixed: spec.whyBatchIsFixed,
      step: (batches, totalSteps) => this.takeStep(batches, totalSteps),
      keep: (history) => (this.history = history),
    };
    try {
      return await fit(fitting, data, options);
    } finally {
      if (this.history) storeHistory(this.metadata, this.history);
      this.history = undefined;
      this.isFitting = false;
    }
  }

  /** The metrics over every sample, with the present weights. In a group, every rank must call it. */
  async score(data: Dataset): Promise<Figures> {
    checkValue('data', data, required(DATASET));
    return (await taskOf(this.spec.model, data).scorer(this.scoring(), data))();
  }

  /** For each picture its classes, boxes or masks, with the present weights. */
  predict(pictures: readonly Picture[], options?: PredictOptions): Promise<Prediction[][]> {
    return predictByTask(this.scoring(), pictures, options);
  }

  /** Runs the test phase. `outputs` may name inner tensors; by default, all outputs and losses that `feeds` allow. */
  evaluate(feeds: Feeds, outputs?: readonly string[]): Promise<Record<string, Tensor>> {
    return this.inTurn(() => {
      checkValue('outputs', outputs, listOf(NAME));
      return this.evaluator.run(feeds, this.randomState(), outputs);
    }, [feeds]);
  }

  /** A copy of every weight, running statistics and frozen ones included. */
  parameters(): Promise<Record<string, Tensor>> {
    return this.inTurn(async () => {
      const weights = [...(await this.copyWeights((name) => name))];
      return Object.fromEntries(weights.map(([name, weight]) => [name, toTensor(this.backend, weight)]));
    });
  }

  /** A checkpoint, for the `resume` option. */
  save(): Promise<Uint8Array<ArrayBuffer>> {
    return this.saveThrough(async () => {});
  }

  /** The model in the test phase, with its present weights or their moving average. */
  export(options: ExportOptions = {}): Promise<Uint8Array<ArrayBuffer>> {
    return this.inTurn(() =>
      exportModel(this.spec, options, () => this.copyWeights((name) => this.evaluator.keyOf(name))),
    );
  }

  /** Frees the sessions and the state, after the calls already made. */
  release(): Promise<void> {
    return (this.released ??= this.inTurn(async () => {
      this.state.release();
      await this.evaluator.release();
      await this.accumulator.release();
      await this.program.session.release();
    }));
  }

  /** `store` takes its turn too, so that an older checkpoint never lands on a newer one. */
  protected saveThrough(
    store: (checkpoint: Uint8Array, rank: number) => Promise<void>,
  ): Promise<Uint8Array<ArrayBuffer>> {
    const metadata = new Map(this.metadata);
    if (this.history) storeHistory(metadata, this.history);
    return this.inTurn(async () => {
      const tensors = weightsOf(this.spec.model);
      for (const { key } of this.program.state) tensors.set(key, (await this.state.read(key))!);
      const checkpoint = writeCheckpoint({ progress: this.progress, tensors, metadata, recipe: this.recipe });
      await store(checkpoint, this.backend.peers.rank);
      return checkpoint as Uint8Array<ArrayBuffer>;
    });
  }

  private takeStep(batches: readonly Feeds[], totalSteps?: number): Promise<StepResult> {
    return this.inTurn(async () => {
      const passes = await this.checkedPasses(batches);
      const [program, measured] =
        passes.length > 1 ? await this.accumulator.run(passes) : [this.program, passes[0]];
      const step = this.steps + 1;
      const rate = this.optimizer.settings.learningRate * this.optimizer.schedule(this.steps, totalSteps);
      const results = await runProgram(
        program,
        this.state,
        [...measured, ...this.scalarFeeds(program, step, rate)],
        [program.report],
      );
      const report = [...(results[program.report].data as Float32Array)];
      if (!report.every(Number.isFinite)) {
        this.state.reject(program.state, results);
        throw this.nonFinite(report);
      }
      this.state.accept(program.state, results);
      this.progress = { ...this.progress, step, learningRate: rate };
      const { losses } = this.spec;
      return {
        loss: losses.reduce((total, { weight }, index) => total + weight * report[index], 0),
        losses: Object.fromEntries(losses.map(({ name }, index) => [name, report[index]])),
        step,
        learningRate: rate,
      };
    }, batches);
  }

  private scoring(): Scoring {
    const { peers } = this.backend;
    const { model, losses } = this.spec;
    const run: Scoring['run'] = async (feeds, outputs) =>
      (await this.evaluate(feeds, outputs)) as Record<string, TensorData>;
    return { model, losses, peers, run };
  }

  private inTurn<T>(task: () => Promise<T>, batches?: readonly Feeds[]): Promise<T> {
    if (this.released) return Promise.reject(new InputError('This Trainer has been released.'));
    const result = this.queue.then(task);
    this.queue = result.catch(() => {});
    return batches
      ? result.catch((error) => Promise.reject(explainMemory(error, this.inputs, batches)))
      : result;
  }

  /** Each rank, and each batch of an accumulated step, draws numbers of its own. */
  private randomState(batch: number = 0): Tensor {
    const { rank, size } = this.backend.peers;
    const seed = BigInt(this.progress.seed) + (BigInt(batch * size + rank) << 32n);
    return toTensor(this.backend, tensorOf('int64', [2], [seed, this.steps]));
  }

  /** What each forward pass is fed. */
  private async checkedPasses(batches: readonly Feeds[]): Promise<Entries[]> {
    if (batches.length === 0) throw new InputError('Give step at least one batch.');
    const passes = batches.map((feeds, index): Entries => {
      checkFeeds(this.spec, feeds);
      const picked = pickFeeds(this.backend, this.spec, this.program.session.inputNames, feeds);
      checkSharedAxes(this.spec.stepInputs, new Map(picked));
      return [...picked, [RANDOM_STATE, this.randomState(index)]];
    });
    await checkSamples(this.inputs, batches, this.backend.peers);
    if (this.labels.isNeeded) {
      // The other ranks would wait in the step for one that had refused its labels.
      await onAllRanks(this.backend.peers, async () => {
        for (const feeds of batches) await this.labels.check(feeds, this.randomState());
      });
    }
    return passes;
  }

  private scalarFeeds({ scalars }: Program<StepGraph>, step: number, rate: number): Entries {
    const { settings, algorithm, averageShare } = this.optimizer;
    const moment = { step, rate, previousRate: this.progress.learningRate };
    return [
      scalarFeed(this.backend, scalars.rate, rate),
      scalarFeed(this.backend, scalars.correction, algorithm.correction?.(settings, moment) ?? 1),
      scalarFeed(this.backend, scalars.averageShare, averageShare?.(step) ?? 1),
    ];
  }

  private nonFinite(report: readonly number[]): NonFiniteError {
    const index = report.findIndex((value) => !Number.isFinite(value));
    const loss = this.spec.losses.at(index);
    const what = loss
      ? `The loss ${quote(loss.name)} is ${report[index]}`
      : 'A gradient or a new weight is not finite';
    return new NonFiniteError(
      `${what} at step ${this.steps + 1}, so the step was not taken. ` +
        [
          ...this.warnings,
          'Look for NaN, bad labels or pixels that need --scale in the data, lower the learning rate, or clip the gradients.',
        ].join(' '),
    );
  }

  private async copyWeights(keyOf: (name: string) => string): Promise<Map<string, TensorData>> {
    const weights = weightsOf(this.spec.model);
    for (const [name, initial] of weights) {
      weights.set(name, copyTensor((await this.state.read(keyOf(name))) ?? initial, initial.type));
    }
    return weights;
  }
}
