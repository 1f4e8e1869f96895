import { expect, test } from 'vitest';
import { readModel } from '../../../graph/onnx/read.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { AttachedLoss } from '../../../training/prepare/attached-losses.js';
import { loadCase } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { buildModel, descentOf, numbers, vector, withTrainer } from '../models.js';

test.each<[string, AttachedLoss]>([
  ['ctc-blank-last', { type: 'CTCLoss', blankFirst: false }],
  ['ctc-probabilities', { type: 'CTCLoss', paddingMask: 99, useSoftmax: false }],
  ['l1-2-inputs', { type: 'L1Loss', scale: 1.5 }],
  ['l2-3-inputs', { type: 'L2Loss', scale: 1.5, reduction: 'mean', weights: 'inside' }],
  ['nll-valid', { type: 'NLLLoss', ignoreLabels: [1] }],
  ['sigmoid-ce-valid', { type: 'SigmoidCrossEntropy' }],
  ['sigmoid-focal-valid', { type: 'SigmoidFocalLoss' }],
  ['sigmoid-focal-neg-id', { type: 'SigmoidFocalLoss', gamma: 1.5, negId: 4 }],
  [
    'smooth-l1-inside-outside',
    { type: 'SmoothL1Loss', beta: 1 / 9, insideWeights: 'inside', outsideWeights: 'outside' },
  ],
  ['softmax-ce-mean', { type: 'SoftmaxCrossEntropy' }],
  ['softmax-focal-valid', { type: 'SoftmaxFocalLoss', ignoreLabels: [-1] }],
  ['sparse-softmax-ce-labels-n1hw', { type: 'SparseSoftmaxCrossEntropy' }],
])("an attached loss gives Dragon's value and gradient: %s", async (name, loss) => {
  const { inputs, outputs, y, gradients } = loadCase(`loss/${name}`);
  const { x, r, label, target, ...weights } = inputs;
  const model = buildModel((g) => g.output(g.initializer('x', x), 'prediction'));
  const options = {
    loss: { ...loss, weight: r ? numbers(r)[0] : 1 },
    optimizer: { type: 'sgd', learningRate: 1 },
  } as const;
  await withTrainer(model, options, async (trainer) => {
    const { losses } = await trainer.step({ labels: label ?? target, ...weights });
    expectClose(tensorOf('float32', [], [losses[loss.type]]), outputs[y!]);
    // No gradient was recorded for probabilities.
    if (name === 'ctc-probabilities') return;
    expectClose(descentOf(x, (await trainer.parameters()).x), gradients!.x);
  });
});

test('a loss on logits looks behind a final Softmax, and export() keeps that and drops the loss', async () => {
  const logits = tensorOf('float32', [1, 2], [0, Math.log(3)]);
  const model = buildModel((g) => g.output(g.op('Softmax', [g.initializer('logits', logits)]), 'prob'));
  await withTrainer(
    model,
    { loss: { type: 'SparseSoftmaxCrossEntropy', labels: 'y', name: 'cost' } },
    async (trainer) => {
      expect((await trainer.step({ y: vector(0) })).losses.cost).toBeCloseTo(Math.log(4), 6);
      const { inputs, outputs } = readModel(await trainer.export()).graph;
      expect([...inputs, ...outputs].map(({ name }) => name)).toEqual(['prob']);
    },
  );
});

test('an exported classifier is fine-tuned with focal loss', async () => {
  const { path, inputs, outputs } = loadCase('pytorch/resnet');
  const [samples, classes] = outputs.y.dims;
  const random = new Random(1);
  const feeds = { x: inputs.x, labels: random.tensor([samples], 'int32', () => random.int(0, classes - 1)) };
  const options = {
    loss: { type: 'SoftmaxFocalLoss', input: 'y', negId: -1 },
    optimizer: { type: 'adamw', learningRate: 0.02 },
  } as const;
  await withTrainer(path('model.onnx'), options, async (trainer) => {
    const first = await trainer.step(feeds);
    for (let step = 0; step < 40; step++) await trainer.step(feeds);
    expect((await trainer.step(feeds)).loss).toBeLessThan(first.loss / 10);
  });
});
