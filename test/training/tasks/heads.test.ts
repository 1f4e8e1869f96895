// What a head starts from, and the size at which a model sees its pictures.
import { describe, expect, it } from 'vitest';
import { pictureInputOf } from '../../../data/pictures/preprocessing.js';
import { readModel } from '../../../graph/onnx/read.js';
import { usualSize, wholeSize } from '../../../training/tasks/segmentation/sizes.js';
import { COLORS, painted } from '../../support/pictures.js';
import { Random } from '../../support/random.js';
import { buildModel, numbers, withTrainer } from '../models.js';
import { colorModel, flat, pixelModel, withPredictor } from './support.js';

describe('a head that names no classes', () => {
  const random = new Random(1);
  const [w, b] = [random.tensor([3, 100]), random.tensor([3])];
  const model = buildModel((g) => {
    const x = g.input('x', { type: 'float32', dims: ['N', 100] });
    g.output(g.op('Gemm', [x, g.initializer('w', w), g.initializer('b', b)], { transB: 1 }));
  });
  const fitted = (classes: number) =>
    withTrainer(model, { classes, loss: { type: 'SparseSoftmaxCrossEntropy' } }, (trainer) =>
      trainer.parameters(),
    );

  it('keeps its weights for as many', async () => expect(numbers((await fitted(3)).w)).toEqual(numbers(w)));

  it("starts anew for another number, within PyTorch's bounds", async () => {
    const fresh = await fitted(5);
    expect([Math.min(...numbers(fresh.w)), Math.max(...numbers(fresh.w))]).toEqual(
      [-0.1, 0.1].map((bound) => expect.closeTo(bound, 2)),
    );
    expect(numbers(fresh.b)).toEqual([0, 0, 0, 0, 0]);
  });
});

it.each([
  [256, [8, 256]],
  [257, [224, 224]],
])("a classifier's size for pictures of 8 x %i is %j", async (width, size) => {
  const samples = [{ picture: painted(width, 8, [], new Random(1)), label: 0 }];
  const data = { kind: 'pictures', name: 'one', classes: COLORS, samples } as const;
  const model = await withTrainer(colorModel(), { data }, (trainer) => trainer.export());
  expect(pictureInputOf(readModel(model)).size).toEqual(size);
});

it('segmentation trains at multiples of 32, and predicts at the scale of its crops', () => {
  const street = { width: 2048, height: 1024 };
  expect([street, { width: 100, height: 10 }].map(usualSize)).toEqual([
    { width: 512, height: 256 },
    { width: 96, height: 32 },
  ]);
  const model = readModel(pixelModel());
  const sizeFor = wholeSize(model, {
    ...pictureInputOf(model),
    size: [64, 64],
    resize: 128,
  }) as typeof usualSize;
  expect(sizeFor(street)).toEqual({ width: 256, height: 128 });
});

it('a score that equals the threshold is kept', async () => {
  const [found] = await withPredictor(colorModel(), { task: 'multi-label' }, (predictor) =>
    predictor.predict([flat(0, 0, 0)], { threshold: 0.5 }),
  );
  expect(found).toHaveLength(3);
});
