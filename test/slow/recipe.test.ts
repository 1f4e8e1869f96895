// The recipe on real weights and real photographs. bench/accuracy.ts has the long runs.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { openBackbone } from '../../node.js';
import { bytesOfBackbone } from '../support/backbones.js';
import { PUBLIC_MODELS } from '../support/cases.js';
import { useCli } from '../support/cli.js';
import { colorPictures } from '../support/pictures.js';
import { judge, requiresPython } from '../support/python.js';
import { requiresPublicModels } from '../support/requires.js';
import { useLab } from '../support/web/use-lab.js';
import { numbers, withTrainer } from '../training/models.js';
import { folded } from '../training/trainer/folded.js';

describe("timm's ResNet-18, with its norms folded by PyTorch's exporter", () => {
  const [ants, { folder, json, write }] = [join(PUBLIC_MODELS, 'ants-and-bees'), useCli()];
  const canRun = [requiresPublicModels(existsSync(ants)), requiresPython('timm', 'safetensors')].every(
    Boolean,
  );
  const train = (flags: string) =>
    json(`train folded.onnx --data ${join(ants, 'train')} -o tuned.onnx --restart --threads 1 ${flags}`);

  beforeAll(async () => {
    if (!canRun) return;
    const backbone = await openBackbone('timm/resnet18.a1_in1k');
    const file = write('model.safetensors', bytesOfBackbone(backbone));
    await judge('export_resnet.py', file, '128', join(folder, 'folded.onnx'));
  });

  it('tells ants from bees after 4 epochs, with no other flag', async () => {
    const { recipe, stderr } = await train('--epochs 4');
    expect([Object.keys(recipe.rates).length, recipe.fresh.toSorted()]).toEqual([
      42,
      ['fc.bias', 'fc.weight'],
    ]);
    expect(stderr).toMatch(/Recipe for fine-tuning[^]*120 steps of 8 samples/);
    expect(stderr).not.toMatch(/Warning|\s1\/120 .* 0s left/);
    expect(
      (await json(`eval tuned.onnx --data ${join(ants, 'val')} --threads 1`)).accuracy,
    ).toBeGreaterThanOrEqual(0.88);
  });

  it('is warned of plain SGD', async () =>
    expect((await train('--steps 1 --lr 0.001')).stderr).toMatch(
      /Warning: sgd .* 20 convolutions have no norm/,
    ));
});

describe('in Chromium', () => {
  const { inPage } = useLab();

  it.each(['webgpu', 'wasm'] as const)("%s follows the CPU's recipe", async (device) => {
    const [model, data] = [folded(), colorPictures(24, 1)];
    const pixels = await Promise.all([...Array(24).keys()].map((i) => data.samples.at(i)!.picture.read()));
    const got = await inPage(
      async ({ Trainer, pictureOf }, { model, pixels, classes, device }) => {
        const samples = pixels.map((own, i) => ({ picture: pictureOf(own), label: i % 3 }));
        const data = { kind: 'pictures', name: 'colors', classes, samples } as const;
        const trainer = await Trainer.create(model, { data, device });
        const { curve } = await trainer.fit(data, { steps: 6 });
        const { stem } = await trainer.parameters();
        await trainer.release();
        return { curve, stem: [...(stem.data as Float32Array)], rates: trainer.recipe!.rates };
      },
      { model, pixels, classes: data.classes, device },
    );
    await withTrainer(model, { data, precision: 'float32' }, async (trainer) => {
      const { curve } = await trainer.fit(data, { steps: 6 });
      expect(got).toEqual({
        curve: curve.map(([step, loss]) => [step, expect.closeTo(loss, 4)]),
        stem: numbers((await trainer.parameters()).stem).map((value) => expect.closeTo(value, 4)),
        rates: trainer.recipe!.rates,
      });
    });
  });
});
