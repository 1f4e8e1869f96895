// Whole steps with CUDA's step ops, against standard nodes on stock onnxruntime.
import { expect, it } from 'vitest';
import { adamUpdate } from '../../../custom-ops/definitions/step/updates.js';
import { Tensor } from '../../../custom-ops/node/index.js';
import { CUDA_STEP_OPS } from '../../../custom-ops/node/native/cuda.js';
import { readModel } from '../../../graph/onnx/read.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { OPTIMIZER_TYPES } from '../../../training/step/optimizers.js';
import type { Backend } from '../../../training/trainer/backend.js';
import type { BaseTrainerOptions } from '../../../training/trainer/trainer-options.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { singleOpModel } from '../../support/single-op.js';
import { STOCK, TrainerOn } from '../../training/backends.js';
import { CROSS_ENTROPY, vector } from '../../training/models.js';
import { MIXED_NETWORK, samples } from '../../training/step/fusions/mixed-network.js';
import { runKernel } from '../kernels/run.js';
import { deviceSession, ON_GPU, onDevice, runModel, useDevice } from './device.js';

useDevice();

let operators: string[];

const CUDA: Backend = {
  ...STOCK,
  Tensor,
  hasDeviceMemory: ON_GPU,
  stepOps: CUDA_STEP_OPS,
  createSession(model, options) {
    operators = readModel(model).graph.nodes.map(({ opType }) => opType);
    return onDevice(() => deviceSession(model, options));
  },
};

async function trained(backend: Backend, options: BaseTrainerOptions) {
  const trainer = await TrainerOn.create(backend, MIXED_NETWORK, { loss: CROSS_ENTROPY, ...options });
  for (const [from, to] of [
    [0, 6],
    [1, 3],
  ])
    await trainer.step(samples(from, to));
  return trainer.parameters().finally(() => trainer.release());
}

it.each(OPTIMIZER_TYPES)('follows the standard step with %s', async (type) => {
  // The epsilon keeps rounding errors in tiny gradients from becoming whole steps.
  const adaptive = type === 'sgd' || type === 'nesterov' ? {} : { epsilon: 1e-2 };
  const options: BaseTrainerOptions = {
    optimizer: {
      type,
      learningRate: 0.02,
      weightDecay: 0.1,
      schedule: { type: 'cosine', steps: 3 },
      ...adaptive,
    },
  };
  expectAllClose(await trained(CUDA, options), await trained(STOCK, options));
  const count = (pattern: RegExp) => operators.filter((name) => pattern.test(name)).length;
  expect([/^ConvInputGrad/, /^ConvWeightGrad/, /Trial$/, /Commit$/].map(count)).toEqual([5, 7, 16, 16]);
});

const ADAM = { mean_share: 0.1, square_share: 0.01, epsilon: 1e-3, decay: 0.1, decoupled_decay: 0.2 };

/** More than one turn of a full grid, and no whole number of packs. */
const SIZE = 2 ** 20 + 7;

function operands(size: number) {
  const random = new Random(0);
  const [weight, gradient, mean] = [0, 1, 2].map(() => random.tensor([size]));
  const [rate, correction] = [0.5, 0.75].map((value) => tensorOf('float32', [], [value]));
  const mean_square = random.tensor([size], 'float32', () => random.normal() ** 2);
  return { weight, gradient, rate, correction, mean, mean_square };
}

const run = (op, inputs) => runModel(singleOpModel(op, inputs, ADAM), inputs);

it("commits what the CPU's kernel does, on a grid that strides", async () => {
  const inputs = { ...operands(SIZE), report: vector(2, 0) };
  expectAllClose(
    await run(adamUpdate.commit, inputs),
    await runKernel({ op: adamUpdate.commit, inputs, attributes: ADAM }),
    1e-6,
  );
});

it.each([0, 600, 1026])('a trial finds a weight that would not be finite at %d', async (at) => {
  const inputs = operands(1027);
  expect(toNumbers((await run(adamUpdate.trial, inputs)).witness)).toEqual([0]);
  inputs.mean.data[at] = -Infinity;
  expect(toNumbers((await run(adamUpdate.trial, inputs)).witness)).toEqual([NaN]);
});

it.each([vector(NaN, 0), vector(1, Infinity)])(
  'a commit keeps the state under the report $data',
  async (report) => {
    const inputs = { ...operands(1027), report };
    const { weight, mean, mean_square } = inputs;
    const kept = { weight_next: weight, mean_next: mean, mean_square_next: mean_square };
    expectAllClose(await run(adamUpdate.commit, inputs), kept, 0);
  },
);
