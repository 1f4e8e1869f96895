// The step's own ops are defined by the standard nodes that they replace. So a test builds standard nodes, and
// compares a fused step with a plain one on stock onnxruntime.
import { expect } from 'vitest';
import { FUSED_OPS, stepOpsOf } from '../../../../custom-ops/definitions/step/index.js';
import { trainingBatchNorm } from '../../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Dim, Node, Value } from '../../../../graph/model.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { isStatic, range } from '../../../../graph/shapes/dims.js';
import { bytesOf, tensorOf, type TensorData } from '../../../../graph/tensor/tensor.js';
import { readTrainableModel } from '../../../../training/prepare/read-trainable.js';
import { ALONE } from '../../../../training/ranks.js';
import { buildStepGraph } from '../../../../training/step/build.js';
import type { TrainerOptions } from '../../../../training/trainer/node-trainer.js';
import { agreeOnInitialState } from '../../../../training/trainer/state/initial-state.js';
import type { BaseTrainer } from '../../../../training/trainer/trainer.js';
import { INSTRUCTION_SETS, withInstructionSet } from '../../../custom-ops/kernels/run.js';
import type { Tensors } from '../../../support/cases.js';
import { expectAllClose, type TensorLike } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { STOCK, TrainerOn } from '../../backends.js';
import { buildModel, withTrainer } from '../../models.js';

export class Scene {
  readonly feeds: Tensors = {};
  readonly random = new Random(1);

  constructor(
    readonly g: GraphBuilder,
    private readonly draw: (random: Random) => number,
  ) {}

  /** A trained tensor: random in a shape, or as given. */
  weight(given: readonly number[] | TensorData): Value {
    return this.g.initializer(this.g.names.claim('w'), 'data' in given ? given : this.tensor(given));
  }

  input(dims: readonly number[], declared: readonly Dim[] = dims): Value {
    const name = this.g.names.claim('x');
    this.feeds[name] = this.tensor(dims);
    return this.g.input(name, { type: 'float32', dims: declared });
  }

  /** `y` times an input that is never empty, since a step with no samples at all is refused. */
  besideSamples(y: Value): Value {
    return this.g.mul(y, this.g.sum(this.input([1], ['samples'])));
  }

  /** The same values from a trained convolution, after which the channels are last. */
  throughConvolution(x: Value): Value {
    const [channels, kernel] = [x.dims![1] as number, x.dims!.slice(2).map(() => 1)];
    const ones = tensorOf('float32', [channels, 1, ...kernel], range(0, channels).fill(1));
    return this.g.op('Conv', [x, this.g.constant(ones)], { group: channels });
  }

  image(given: readonly number[] | TensorData): Value {
    return this.throughConvolution(this.weight(given));
  }

  batchNorm(x: Value): Value {
    const { g } = this;
    const channels = [x.dims![1] as number];
    const [scale, bias] = [this.weight(channels), this.weight(channels)];
    const [mean, variance] = ['mean', 'variance'].map((name) =>
      g.initializer(g.names.claim(name), this.tensor(channels)),
    );
    const [y, ...next] = trainingBatchNorm(
      g,
      x,
      { scale, bias, mean, variance },
      { axis: 1, epsilon: 1e-5, momentum: 0.9 },
    );
    [mean, variance].forEach(({ name }, i) => g.output(next[i], `${name}_next`));
    return y;
  }

  private tensor(dims: readonly number[]): TensorData {
    return this.random.tensor(dims, 'float32', () => this.draw(this.random));
  }
}

export type Build = (scene: Scene, g: GraphBuilder) => Value;

export interface Subject {
  model: Uint8Array;
  feeds: Tensors;
}

/** The loss weighs each result by a trained number, whose gradient is that result. Open sizes get fixed weights. */
export function subjectOf(build: Build, draw = (random: Random) => random.normal()): Subject {
  let feeds: Tensors;
  const model = buildModel((g) => {
    const scene = new Scene(g, draw);
    const y = g.cast(build(scene, g), 'float32');
    const probe = isStatic(y.dims)
      ? scene.weight(y.dims)
      : g.reshape(g.op('Sin', [g.cast(g.iota(g.size(y)), 'float32')]), g.shape(y));
    g.output(g.sum(g.mul(y, probe)), 'loss');
    feeds = scene.feeds;
  });
  return { model, feeds };
}

/** At so high a rate, rounding the new weights hides nothing of their gradients. */
const RATE = 2 ** 16;
export const OPTIONS: TrainerOptions = {
  loss: 'loss',
  unfrozen: [/^w/],
  optimizer: { type: 'sgd', learningRate: RATE, momentum: 0 },
  logSeverityLevel: 4,
};

async function descents(trainer: BaseTrainer, feeds: Tensors): Promise<Tensors> {
  const before = await trainer.parameters();
  await trainer.step(feeds);
  return descentsBetween(trainer.weights, before, await trainer.parameters());
}

export function descentsBetween(
  weights: BaseTrainer['weights'],
  before: Record<string, TensorLike>,
  after: Record<string, TensorLike>,
): Tensors {
  const entries = weights.map(({ name, trained }) => {
    const [old, now] = [before[name].data, after[name].data] as Float32Array[];
    return [
      name,
      {
        type: 'float32',
        dims: before[name].dims,
        data: trained ? old.map((x, i) => (x - now[i]) / RATE) : now,
      },
    ];
  });
  return Object.fromEntries(entries);
}

/** Each gradient, and each running statistic after the step. */
export function fusedResults({ model, feeds }: Subject, options: TrainerOptions = {}): Promise<Tensors> {
  return withTrainer(model, { ...OPTIONS, ...options }, (trainer) => descents(trainer, feeds));
}

export async function standardResults({ model, feeds }: Subject): Promise<Tensors> {
  const trainer = await TrainerOn.create(STOCK, model, OPTIONS);
  return descents(trainer, feeds).finally(() => trainer.release());
}

export async function fusedNodes({ model }: Subject, stepOps = stepOpsOf(FUSED_OPS)): Promise<Node[]> {
  const { spec, optimizer } = await agreeOnInitialState(
    { readModel: async () => readTrainableModel(readModel(model)) },
    OPTIONS,
    { peers: ALONE },
  );
  return buildStepGraph({ spec, optimizer, ranks: 1, stepOps }).model.graph.nodes;
}

export async function fusedOperators(subject: Subject): Promise<string[]> {
  return (await fusedNodes(subject)).map(({ opType }) => opType);
}

/** The fused step uses `operators`, matches on every instruction set, and has the same bits on any number of threads. */
export async function expectFusedRight(
  subject: Subject,
  operators: string[],
  tolerance = 2e-5,
): Promise<void> {
  expect(await fusedOperators(subject)).toEqual(expect.arrayContaining(operators));
  const expected = await standardResults(subject);
  if (process.env.DRAGON_ONNX_TEST_DEVICE === 'webgpu')
    return expectAllClose(await fusedResults(subject, { device: 'webgpu' }), expected, tolerance);
  let widest: Tensors;
  for (const name of INSTRUCTION_SETS) {
    widest = await withInstructionSet(name, () => fusedResults(subject));
    expectAllClose(widest, expected, tolerance);
  }
  const threaded = await fusedResults(subject, { intraOpNumThreads: 3 });
  for (const [name, tensor] of Object.entries(widest))
    expect(Buffer.compare(bytesOf(threaded[name]), bytesOf(tensor)), name).toBe(0);
}
