// Dragon's recorded cases, converted and differentiated as a user would.
import { describe, expect, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { createSession } from '../../../custom-ops/node/index.js';
import { nextName } from '../../../graph/metadata/training-info.js';
import { readModel } from '../../../graph/onnx/read.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { Trainer } from '../../../training/trainer/node-trainer.js';
import type { BaseTrainer } from '../../../training/trainer/trainer.js';
import { loadCase, loadCases, type Case, type Tensors } from '../../support/cases.js';
import { expectAllClose } from '../../support/compare.js';
import { STOCK, TrainerOn } from '../../training/backends.js';
import { asOnCuda, ON_GPU, onDevice, runModel, useDevice } from './device.js';

useDevice();

const ON_CUDA =
  /^(SmoothL1Loss|SigmoidFocalLoss|SoftmaxFocalLoss|CTCLoss|DropBlock2d|RoiPool|SyncBatchNorm)$/;

const converted = ({ read, graph, weights, inputTypes }: Case) =>
  convert(read(graph), { weights: weights ? read(weights) : undefined, inputs: inputTypes }).model;

const renamed = (tensors: Tensors = {}, rename: (name: string) => string) =>
  Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [rename(name), tensor]));

const cases = loadCases('loss', 'norm', 'vision', 'glue', 'nets', 'modern')
  .map((recorded) => ({ ...recorded, model: converted(recorded) }))
  .filter(({ model }) => readModel(asOnCuda(model)).graph.nodes.some(({ opType }) => ON_CUDA.test(opType)));

describe('a recorded case', () => {
  it('is run here if it is named for one of the ops', () => {
    const named = loadCases('loss', 'norm', 'vision', 'nets', 'modern').filter(({ name }) =>
      /focal|smooth|ctc|roi-pool|batch(-norm)?-train|detector/.test(name),
    );
    expect(named.length).toBeGreaterThan(30);
    expect(cases.map(({ name }) => name)).toEqual(expect.arrayContaining(named.map(({ name }) => name)));
  });

  it.each(cases)(
    '$name has its values and gradients',
    async ({ model, inputs, outputs, state, loss, gradients }) => {
      const values = { ...outputs, ...renamed(state, nextName) };
      expectAllClose(await runModel(model, inputs), values);
      if (Object.keys(gradients ?? {}).length === 0) return;
      const withGradients = differentiate(model, { loss: loss!, wrt: Object.keys(gradients!) });
      expectAllClose(await runModel(withGradients, inputs), {
        ...values,
        ...renamed(gradients, (name) => `${name}_grad`),
      });
    },
  );
});

// On a real GPU, this also takes the training state through device memory and back.
it('the detector trains as it does on the CPU', async () => {
  const recorded = loadCase('nets/detector');
  const [model, optimizer] = [
    converted(recorded),
    { type: 'sgd', learningRate: 0.01, momentum: 0.9 } as const,
  ];
  // The emulation stands in for the CPU's library, but gets the step of standard nodes that a GPU gets.
  const onCuda = () =>
    ON_GPU
      ? Trainer.create(model, { device: 'cuda', optimizer })
      : TrainerOn.create({ ...STOCK, createSession }, model, { optimizer });
  async function train(trainer: BaseTrainer) {
    for (let step = 0; step < 3; step++) await trainer.step(recorded.inputs);
    const parameters = await trainer.parameters();
    await trainer.release();
    return parameters;
  }
  expectAllClose(
    await onDevice(async () => train(await onCuda())),
    (await train(await Trainer.create(model, { optimizer }))) as Tensors,
    1e-3,
  );
});
