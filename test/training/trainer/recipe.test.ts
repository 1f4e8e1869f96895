// The defaults for a model with trained weights.
import { randomUUID } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { readSafetensors, writeSafetensors } from '../../../graph/files/safetensors.js';
import { FRESH_WEIGHTS } from '../../../graph/metadata/fresh.js';
import { PICTURES } from '../../../graph/metadata/pictures.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import {
  createProcessGroup,
  runtimeInfo,
  Trainer,
  type FitOptions,
  type TrainerOptions,
} from '../../../node.js';
import { TASKS } from '../../../training/tasks/table.js';
import { unevenness } from '../../../training/trainer/recipe/pretrained.js';
import { sizeRun } from '../../../training/trainer/recipe/run-size.js';
import { convertCase, loadCase } from '../../support/cases.js';
import { blockScenes, colorPictures } from '../../support/pictures.js';
import { Random } from '../../support/random.js';
import { requires } from '../../support/requires.js';
import { bitsOf, numbers, withTrainer } from '../models.js';
import { folded } from './folded.js';

const data = colorPictures(24, 1);

const created = (model: Uint8Array, options: TrainerOptions = {}) =>
  withTrainer(model, { data, ...options }, async (trainer) => ({
    recipe: trainer.recipe,
    notes: trainer.notes.join('\n'),
    exported: readModel(await trainer.export()),
  }));

function run(model: Uint8Array, options: TrainerOptions, fit: FitOptions, stopAt?: number) {
  const [stop, notes, rates] = [new AbortController(), [] as string[], [] as number[]];
  return withTrainer(model, { data, ...options }, async (trainer) => {
    const result = await trainer.fit(options.data ?? data, {
      ...fit,
      signal: stop.signal,
      onNote: (note) => notes.push(note),
      onStep: ({ step, learningRate }) => (rates.push(learningRate), step === stopAt && stop.abort()),
    });
    const said = [...trainer.notes, ...notes].join('\n');
    return {
      ...result,
      rates,
      said,
      recipe: trainer.recipe,
      bits: await bitsOf(trainer),
      saved: await trainer.save(),
    };
  });
}

describe('trained weights', () => {
  it.each(['uniform', 'normal'] as const)('are not seen in %s draws, even with a norm folded in', (kind) => {
    const random = new Random(1);
    let at = 0;
    const draw = () =>
      (kind === 'normal' ? random.normal() : random.uniform(-1, 1)) * (1 + Math.floor(at++ / 576));
    expect(unevenness(random.tensor([64, 64, 3, 3], 'float32', draw))).toBeCloseTo(
      kind === 'normal' ? 1 : 0.4,
      0.6,
    );
  });

  it('each get a rate by their scale, and a refitted head one by its width', async () => {
    const { recipe, notes } = await created(folded());
    expect(recipe).toMatchObject({ fresh: ['head'] });
    expect(recipe!.rates).toEqual({ stem: 0.25, w0: 0.125, b0: 0.0442, w1: 0.00781, b1: 0.5, head: 11.3 });
    expect(notes).toMatch(/AdamW, with 5 trained tensors at rates of 4e-6 to 3e-4, .* 1 fresh ones at 6e-3/);
  });

  it.each([
    [false, 0.125],
    [true, 1.41],
  ])('move faster before a batch norm that measures its statistics (%s)', async (forceTrainPhase, rate) =>
    expect((await created(folded({ hasNorms: true }), { forceTrainPhase })).recipe!.rates.w0).toBe(rate),
  );

  it("move by that rate in Adam's first step, times the user's multiplier", () =>
    withTrainer(folded(), { data, multipliers: { w0: { learningRate: 2 } } }, async (trainer) => {
      const before = await trainer.parameters();
      await trainer.fit(data, { steps: 1 });
      const after = await trainer.parameters();
      const moved = (name: string) => {
        const old = numbers(before[name]);
        return Math.max(...numbers(after[name]).map((value, i) => Math.abs(value - old[i])));
      };
      expect([moved('w0') / 1.25e-4, moved('w1') / 3.9e-6, moved('head') / 5.65e-3]).toEqual(
        Array(3).fill(expect.closeTo(1, 1.5)),
      );
    }));

  it('are those that a file does not list as fresh, and its export lists none', async () => {
    const model = readModel(folded({ isTrained: false }));
    FRESH_WEIGHTS.write(model, { names: ['w1', 'b1'] });
    const { recipe, exported } = await created(writeModel(model));
    expect([recipe!.fresh.toSorted(), FRESH_WEIGHTS.read(exported)]).toEqual([
      ['b1', 'head', 'w1'],
      undefined,
    ]);
  });
});

describe('the recipe', () => {
  it.each([
    [{ optimizer: { learningRate: 0.1 } }, false],
    [{ optimizer: { type: 'adamw' } }, false],
    [{ optimizer: { momentum: 0.5 } }, false],
    [{ recipe: false }, false],
    [{ data: undefined, loss: { type: 'SparseSoftmaxCrossEntropy' } }, false],
    [{ optimizer: { weightDecay: 0.1, schedule: { type: 'constant' }, learningRate: undefined } }, true],
  ] as const)('with %j applies: %s', async (options, applies) =>
    expect(!!(await created(folded(), options)).recipe).toBe(applies),
  );

  it('leaves fresh weights to the defaults of their task, unless it is asked for', async () => {
    const model = folded({ isTrained: false });
    expect(await run(model, {}, {})).toMatchObject({ recipe: undefined, rates: [0.01] });
    expect((await created(model, { recipe: true })).recipe!.fresh).toHaveLength(6);
    await expect(created(model, { recipe: true, optimizer: { type: 'sgd' } })).rejects.toThrow(
      /Give neither/,
    );
  });

  it('warms up, decays, augments, validates ten times at most, learns, and says so', async () => {
    const { rates, said, validations, best } = await run(folded(), {}, { validation: colorPictures(12, 2) });
    const cosine = (step: number) => (5e-4 * (1 + Math.cos((Math.PI * step) / 102))) / 2;
    expect([rates[0], rates[4], rates[10], rates[101]]).toEqual(
      [cosine(0) / 10, cosine(4) / 2, cosine(10), cosine(101)].map((rate) => expect.closeTo(rate, 12)),
    );
    expect(said).toMatch(
      /scaled by 0.9 to 1.4, cropped, changed by[^]*102 steps of 8 samples, which is 34 epochs/,
    );
    expect(validations.map(({ step }) => step)).toEqual([...range(1, 9).map((round) => 12 * round), 102]);
    expect(best!.value).toBe(1);
  });

  it('serves several labels', async () => {
    const model = folded();
    const { recipe, best } = await run(model, { task: 'multi-label' }, { validation: colorPictures(12, 2) });
    expect([recipe!.fresh, best]).toMatchObject([['head'], { metric: 'mAP', value: 1 }]);
  });

  it.each([
    [{ augment: false }, undefined],
    [{ augment: false, flip: true }, 'mirrored.'],
    [{ crop: false }, 'changed by up to 20% in brightness, contrast and saturation.'],
  ])('augments as %j says', async (options, ways) =>
    expect(/at random (.*)/.exec((await run(folded(), {}, { steps: 1, ...options })).said)?.[1]).toBe(ways),
  );

  it.each([
    ['pytorch', undefined, [0.485, 0.456, 0.406]],
    ['pytorch', { mean: [0] }, [0]],
    ['pytorch', { scale: 1 }, undefined],
    ['tf2onnx', undefined, undefined],
  ])('gives an export of %s with the pictures %j the mean %j', async (producer, pictures, mean) =>
    expect(PICTURES.read((await created(folded({ producer }), { pictures })).exported)?.mean).toEqual(mean),
  );

  it.each([
    [10, 2 ** 30, 8, 10],
    [1500, 2 ** 30, 32, 10],
    [20_000, 2 ** 30, 64, 5],
    [1e6, 2 ** 30, 64, 3],
    // Three maps of 32 x 8 x 8 take 98 kB.
    [1e6, 2e6, 16, 3],
    [1e6, 1, 2, 3],
  ])(
    'gives %i samples in %i bytes batches of %i for %i epochs',
    async (length, memory, batchSize, epochs) => {
      const load = async () => ({ x: tensorOf('float32', [1, 3, 8, 8], new Float32Array(192)) });
      const size = await sizeRun(
        readModel(folded()),
        { length, notes: [], load },
        TASKS.classification.tuning,
        memory,
      );
      expect(size).toMatchObject({ batchSize, epochs });
    },
  );
});

describe('a rate that is given', () => {
  const deep = folded({ scales: [...Array(7).fill(2 ** -4), 2 ** -7] });

  it.each([
    [{ learningRate: 0.01 }, /sgd at a rate of 0.01 .* 9 convolutions have no norm/],
    [{ type: 'adam' }, /adam at a rate of 0.001 .* 'w7' by 13%/],
    [{ type: 'adam', learningRate: 1e-4 }, undefined],
    [{ learningRate: 1e-4 }, undefined],
  ] as const)('as %j gets the warning %s', async (optimizer, warning) => {
    const { notes } = await created(deep, { optimizer });
    expect(/Warning.*/.exec(notes)?.[0]).toEqual(warning && expect.stringMatching(warning));
  });
});

describe('a resumed run', () => {
  it('equals an unbroken one, even from a file whose weights have changed', async () => {
    const { saved } = await run(folded(), {}, { steps: 8 }, 4);
    const resumed = await run(folded({ scales: [1, 1] }), { resume: saved }, { steps: 8 });
    expect(resumed.bits).toEqual((await run(folded(), {}, { steps: 8 })).bits);
    expect(resumed.said).not.toMatch(/have changed/);
  });

  it('that began without the recipe goes on without it', async () => {
    const { saved } = await run(folded(), { recipe: false }, { steps: 1 });
    const resumed = await run(folded(), { resume: saved }, { steps: 3 });
    expect(resumed.bits).toEqual((await run(folded(), { recipe: false }, { steps: 3 })).bits);
  });

  it('takes a rate that is given now as it is, and says so', async () => {
    const { saved } = await run(folded(), {}, { steps: 1 });
    const optimizer = { learningRate: 1e-5, schedule: { type: 'constant' } } as const;
    const { rates, said } = await run(folded(), { resume: saved, optimizer }, { steps: 2 });
    expect([rates, said]).toEqual([[1e-5], expect.stringMatching(/From now on all have the same/)]);
  });

  function edited(checkpoint: Uint8Array, key: string, change: object) {
    const { tensors, metadata } = readSafetensors(checkpoint);
    const text = JSON.stringify({ ...JSON.parse(metadata.get(key)!), ...change });
    return writeSafetensors(tensors, new Map([...metadata, [key, text]]));
  }

  it.each([
    [{ version: 2 }, /recipe cannot be read.*Upgrade/],
    [{ rates: { w0: 'fast' } }, /recipe cannot be read.*rates/],
  ])('is refused with the recipe %j', async (change, message) => {
    const resume = edited((await run(folded(), {}, { steps: 1 })).saved, 'dragon-onnx.recipe', change);
    await expect(Trainer.create(folded(), { data, resume })).rejects.toThrow(message);
  });

  describe('of a detector', () => {
    const model = convertCase(loadCase('dragon-models/seetadet-retinanet-graph')).model;
    const scenes = { data: blockScenes(4, 1), recipe: false };
    const fit = { steps: 3, batchSize: 2 };

    it('that began when detectors only mirrored their pictures keeps to that', async () => {
      const mirrored = { ...fit, augment: false, flip: true };
      const { saved } = await run(model, scenes, mirrored, 1);
      const resume = edited(saved, 'train-command.1', { augment: undefined });
      expect((await run(model, { ...scenes, resume }, fit)).bits).toEqual(
        (await run(model, scenes, mirrored)).bits,
      );
    });

    it.each([
      [['red', 'green'], true],
      [['6', '9'], false],
      [['turn_left', 'stop'], false],
    ])('with the classes %j mirrors: %s', async (classes, mirrors) => {
      const { said } = await run(model, { ...scenes, data: { ...scenes.data, classes } }, { steps: 1 });
      expect([/scaled by/.test(said), /mirrored/.test(said)]).toEqual([true, mirrors]);
    });
  });
});

describe('on two ranks', () => {
  requires('the native build', runtimeInfo().backend === 'native');

  it("both follow rank 0's recipe, as one rank would", async () => {
    const shared = { backend: 'local', name: randomUUID(), size: 2 } as const;
    const [first, second] = await Promise.all(
      [folded(), folded({ isTrained: false, seed: 2 })].map(async (model, rank) => {
        const group = await createProcessGroup({ ...shared, rank });
        return run(model, { group, precision: 'float32' }, { steps: 3 }).finally(() => group.close());
      }),
    );
    const alone = await run(folded(), { precision: 'float32' }, { steps: 3 });
    expect([second.bits, second.recipe]).toEqual([first.bits, alone.recipe]);
    expect(first.loss).toBeCloseTo(alone.loss!, 4);
  });
});
