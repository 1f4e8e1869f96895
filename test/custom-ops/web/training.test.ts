import { describe, expect, it } from 'vitest';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { convert, convertSyncBatchNorm } from '../../../index.js';
import { batchMaker, loadDetector, loadDigits } from '../../../models/digit-detector/node-files.js';
import { CLASSES_ONLY, optimizerFor } from '../../../models/digit-detector/recipe.js';
import { Trainer } from '../../../training/trainer/node-trainer.js';
import type { TrainerOptions } from '../../../web.js';
import { loadCase, type Tensors } from '../../support/cases.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { symbolicTypes } from '../../support/symbolic-types.js';
import { useLab } from '../../support/web/use-lab.js';
import { BAD_LABEL_GRAPH, BAD_LABEL_OPTIONS } from '../../training/trainer/bad-label.js';
import { rowsOf } from './models.js';

const CURVE_TOLERANCE = 1e-3;
const OUR_NAMES: Record<string, string> = {
  base_lr: 'learningRate',
  l2_decay: 'weightDecay',
  eps: 'epsilon',
};

const detector = loadCase('nets/detector');
const detectorWith = (inputs = detector.inputTypes) =>
  convert(detector.read(detector.graph), { weights: detector.read(detector.weights!), inputs }).model;

function expectCurve(losses: number[], expected: number[]): void {
  const [got, wanted] = [losses, expected].map((list) => tensorOf('float32', [list.length], list));
  expectClose(got, wanted, 'losses', CURVE_TOLERANCE);
}

/** One float32 for each of the two losses, and one that says whether the gradients are finite. */
const ONLY_THE_LOSS = [12];

describe('training in Chromium', () => {
  const { inPage } = useLab({ keepDevice: true });

  const train = (model: Uint8Array, batches: Tensors[], options: TrainerOptions) =>
    inPage(
      async (lab, { model, batches, options }) => {
        const trainer = await lab.Trainer.create(model, options);
        const steps = [];
        try {
          for (const batch of batches) {
            const { result, activity } = await lab.metered(() => trainer.step(batch));
            steps.push({ ...activity, loss: result.loss, buffers: lab.liveBuffers() });
          }
          const parameters = lab.toPlain(await trainer.parameters());
          return { steps, losses: steps.map(({ loss }) => loss), parameters };
        } finally {
          await trainer.release();
        }
      },
      { model, batches, options },
    );

  it.each([
    ['sgd', 'wasm', 'fixed'],
    ['sgd', 'webgpu', 'fixed'],
    ['nesterov', 'webgpu', 'fixed'],
    ['rmsprop', 'webgpu', 'open'],
    ['adam', 'webgpu', 'open'],
  ] as const)("follows Dragon's %s curve on %s, with %s sizes", async (type, device, sizes) => {
    const { settings, losses, final } = detector.training![type];
    const renamed = Object.entries(settings).map(([key, value]) => [OUR_NAMES[key] ?? key, value]);
    const model = detectorWith(sizes === 'open' ? symbolicTypes(detector) : undefined);
    const optimizer = { type, ...Object.fromEntries(renamed) };
    const run = await train(model, Array(losses.length).fill(detector.inputs), { device, optimizer });
    expectCurve(run.losses, losses);
    expectAllClose(run.parameters, final, CURVE_TOLERANCE);
    for (const { readBacks } of run.steps)
      expect(readBacks).toEqual(device === 'webgpu' ? ONLY_THE_LOSS : []);
  });

  it('refuses a bad label before the step, on WebGPU', async () => {
    const { model } = convert(BAD_LABEL_GRAPH, BAD_LABEL_OPTIONS);
    for (const label of [3, 255, -1]) {
      const batch = { x: tensorOf('float32', [1, 4], [1, 2, 3, 4]), y: tensorOf('float32', [1], [label]) };
      await expect(train(model, [batch], { device: 'webgpu', loss: 'loss' })).rejects.toThrow(
        `'y' holds ${label} at [0]`,
      );
    }
  });

  it('accumulates, clips, averages and draws on WebGPU as Node does', async () => {
    const { read, graph, inputs } = loadCase('ordinary/drop-path');
    const optimizer = { type: 'sgd', clipGlobalNorm: 1, movingAverage: { decay: 0.5 } } as const;
    const given = { model: read(graph), inputs, optimizer };
    const results = await inPage(async (lab, { model, inputs, optimizer }) => {
      const trainer = await lab.Trainer.create(model, { device: 'webgpu', optimizer });
      for (let step = 0; step < 2; step++) await trainer.step([inputs, inputs]);
      const outputs = lab.toPlain(await trainer.evaluate(inputs));
      await trainer.release();
      return outputs;
    }, given);
    const reference = await Trainer.create(given.model, { optimizer });
    while (reference.steps < 2) await reference.step([inputs, inputs]);
    expectAllClose(results, await reference.evaluate(inputs));
    await reference.release();
  });

  it('keeps buffers flat over 100 steps, and compiles nothing more', async () => {
    const { steps, losses } = await train(detectorWith(), Array(105).fill(detector.inputs), {});
    const settled = steps.slice(5);
    expect(new Set(settled.map(({ buffers }) => buffers)).size).toBe(1);
    expect(settled.filter(({ createdPipelines }) => createdPipelines > 0)).toEqual([]);
    for (const { readBacks } of steps) expect(readBacks).toEqual(ONLY_THE_LOSS);
    expect(losses.at(-1)).toBeLessThan(losses[0] / 2);
  });

  it("takes the digit detector's steps as Node does, on our shaders, reading back only the loss", async () => {
    const [{ model }, batchAt] = [loadDetector(), batchMaker(loadDigits())];
    const batches = await Promise.all([2, 1].map((size, step) => batchAt(step, size)));
    const options = {
      data: CLASSES_ONLY,
      optimizer: { ...optimizerFor(2), type: 'adamw', epsilon: 1e-3 },
    } as const;
    const { steps, losses, parameters } = await train(model, batches, options);

    const reference = await Trainer.create(model, { ...options, intraOpNumThreads: 1 });
    const expected = await Promise.all(batches.map((batch) => reference.step(batch)));
    expectCurve(
      losses,
      expected.map(({ loss }) => loss),
    );
    expectAllClose(parameters, await reference.parameters(), CURVE_TOLERANCE);
    await reference.release();

    for (const { readBacks } of steps) expect(readBacks).toEqual(ONLY_THE_LOSS);
    const shaders = [
      'SigmoidFocalLossGrad',
      'SmoothL1LossGrad',
      'DropBlock2d/apply',
      'NhwcBatchNormGrad/input',
    ];
    expect(steps[1].dispatches).toEqual(expect.arrayContaining(shaders.map((name) => `dragon:${name}`)));
    expect(steps[1].dispatches.length).toBeLessThan(170);
  });

  it("trains two ranks over the caller's all-reduce as one rank does on the joined batch", async () => {
    const model = convertSyncBatchNorm(detectorWith(symbolicTypes(detector)));
    const batch = detector.inputs.data.dims[0];
    const shards = [
      [0, 1],
      [1, batch],
    ].map(([start, end]) =>
      Object.fromEntries(
        Object.entries(detector.inputs).map(([name, all]) => [name, rowsOf(all, start, end)]),
      ),
    );
    const ranks = await inPage(
      (lab, { model, shards }) =>
        Promise.all(
          lab.pageGroups(2).groups.map(async (group) => {
            const trainer = await lab.Trainer.create(model, { group });
            for (let step = 0; step < 2; step++) await trainer.step(shards[group.rank]);
            const parameters = lab.toPlain(await trainer.parameters());
            await trainer.release();
            return parameters;
          }),
        ),
      { model, shards },
    );
    const { parameters } = await train(model, [detector.inputs, detector.inputs], { device: 'wasm' });
    for (const rank of ranks) expectAllClose(rank, parameters);
  });
});
