import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { readSafetensors, writeSafetensors } from '../../../graph/files/safetensors.js';
import { Trainer, type TrainerOptions } from '../../../training/trainer/node-trainer.js';
import { OPTIMIZER_TYPES } from '../../../training/step/optimizers.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { readTensorJson } from '../../support/cases.js';
import { classifier, CROSS_ENTROPY, labelledImages, withTrainer } from '../models.js';

const folder = temporaryFolder();
const model = classifier({ drops: true });

function trainUpTo(steps: number, options: TrainerOptions, from = model): Promise<Uint8Array> {
  return withTrainer(from, { loss: CROSS_ENTROPY, ...options }, async (trainer) => {
    while (trainer.steps < steps) await trainer.step(labelledImages(4, trainer.steps));
    return trainer.save();
  });
}

test.each(OPTIMIZER_TYPES)('a resumed run of %s equals an unbroken one bit for bit', async (type) => {
  const optimizer = {
    type,
    weightDecay: 0.01,
    schedule: { type: 'cosine', steps: 9, warmupSteps: 2 },
  } as const;
  const options = { optimizer, frozen: ['bias'] };
  const unbroken = await trainUpTo(8, { ...options, seed: 7 });
  const resume = await trainUpTo(3, { ...options, seed: 7 });
  const untouched = resume.slice();
  // The seed and all weights, frozen ones too, come from the checkpoint.
  expect(await trainUpTo(8, { ...options, resume }, classifier({ drops: true, seed: 2 }))).toEqual(unbroken);
  expect(resume).toEqual(untouched);
});

test('save(path) leaves one whole file, with the latest of overlapping saves and the notes', async () => {
  const home = join(folder, 'saves');
  const path = join(home, 'run.safetensors');
  mkdirSync(home);
  await withTrainer(model, { loss: CROSS_ENTROPY }, async (trainer) => {
    const first = trainer.save(path);
    trainer.metadata.set('epoch', '3');
    await Promise.all([first, trainer.step(labelledImages(4, 1)), trainer.save(path)]);
    await expect(trainer.save(join(home, 'missing', 'run'))).rejects.toThrow('no such file or folder');
  });
  expect(readdirSync(home)).toEqual(['run.safetensors']);
  const resumed = await withTrainer(
    model,
    { loss: CROSS_ENTROPY, resume: path },
    async ({ steps, metadata }) => [steps, metadata],
  );
  expect(resumed).toEqual([1, new Map([['epoch', '3']])]);
});

describe('a checkpoint is refused', async () => {
  const good = await trainUpTo(1, {});
  const { tensors, metadata } = readSafetensors(good);
  const edited = (key: string, value: string) =>
    writeSafetensors(tensors, new Map([...metadata, [`dragon-onnx.${key}`, value]]));
  const resuming = (options: TrainerOptions, from = model) =>
    Trainer.create(from, { loss: CROSS_ENTROPY, resume: good, ...options });

  test.each<[string, TrainerOptions, RegExp]>([
    ['when empty', { resume: new Uint8Array() }, /^Cannot resume from the checkpoint. It is empty/],
    ['when cut in its header', { resume: good.subarray(0, 50) }, /truncated/],
    ['when cut in its data', { resume: good.subarray(0, -4) }, /truncated/],
    ['with a flipped bit', { resume: good.with(-1, good.at(-1)! ^ 1) }, /checksum/],
    ['when it is a model', { resume: model }, /not a safetensors file/],
    ['when it is only weights', { resume: writeSafetensors(tensors) }, /no training state/],
    ['when it is missing', { resume: join(folder, 'none') }, /Cannot read '.*none'/],
    ['from a later release', { resume: edited('checkpoint', '2') }, /format '2'.*Upgrade/],
    ['with damaged progress', { resume: edited('progress', '{"step":-1}') }, /damaged/],
    ['for another optimizer', { optimizer: { type: 'adam' } }, /optimizer 'sgd', not 'adam'/],
    ['for other trainable weights', { frozen: ['conv'] }, /holds 'optimizer\/history\/conv'/],
  ])('%s', (_, options, message) => expect(resuming(options)).rejects.toThrow(message));

  test('for other shapes', async () => {
    await expect(resuming({}, classifier({ channels: 5 }))).rejects.toThrow(
      "'conv' is float32 [4,2,3,3], and the model's is float32 [5,2,3,3]",
    );
  });
});

test('the model and checkpoint of format 1 still train as they did', async () => {
  const path = (name: string) => fileURLToPath(new URL(`format-1/${name}`, import.meta.url));
  const { optimizer, feeds, steps, losses } = readTensorJson(path('run.json'));
  await withTrainer(
    readFileSync(path('model.onnx')),
    { optimizer, resume: path('checkpoint.safetensors') },
    async (trainer) => {
      expect(trainer.steps).toBe(steps);
      for (const loss of losses) expect((await trainer.step(feeds)).loss / loss).toBeCloseTo(1, 4);
    },
  );
});
