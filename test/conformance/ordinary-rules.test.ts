// The ordinary files that turn on a gradient rule, an opset or control flow.
import { expect, test } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf, toNumbers } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { runOnce, runOnStock } from '../support/run.js';
import { withTrainer } from '../training/models.js';

const NAMES =
  `attention-23 attention-masked-row clip-crossed-bounds col2im embedding-bag fake-quantize fused-conv
  fused-transformer grid-sample gru if-at-run-time if-diagonal if-untyped-branch lp-pool lstm max-pool-long-window
  max-unpool opset-25 opset-8 resize-long-signal rnn saved-by-onnxruntime sqrt-after-relu`.split(/\s+/);

test.each(NAMES)('%s matches on our backend and on stock onnxruntime', async (name) => {
  const { graph, read, loss, inputs, outputs, gradients } = loadCase(`ordinary/${name}`);
  const model = differentiate(read(graph), { loss: loss!, wrt: Object.keys(gradients!) });
  const named = Object.entries(gradients!).map(([weight, gradient]) => [`${weight}_grad`, gradient]);
  const expected = { ...outputs, ...Object.fromEntries(named) };
  expectAllClose(await runOnce(createSession(model, { intraOpNumThreads: 1 }), inputs), expected);
  expectAllClose(await runOnStock(model, inputs), expected);
});

test("an EmbeddingBag's gradient takes all bags at once", () => {
  const { graph, read } = loadCase('ordinary/embedding-bag');
  const { nodes } = readModel(differentiate(read(graph))).graph;
  expect(nodes.filter(({ opType }) => opType === 'Loop')).toHaveLength(1);
});

test.each([
  'lstm',
  'gru',
  'if-at-run-time',
  'embedding-bag',
  'fake-quantize',
  'fused-conv',
  'saved-by-onnxruntime',
])("the Trainer's step on %s follows the gradient, and its export runs", async (name) => {
  const { graph, read, inputs, outputs, gradients } = loadCase(`ordinary/${name}`);
  const optimizer = { type: 'sgd', learningRate: 1, weightDecay: 0 } as const;
  await withTrainer(read(graph), { optimizer, wrt: Object.keys(gradients!) }, async (trainer) => {
    expectAllClose(await runOnStock(await trainer.export({ outputs: ['y', 'loss'] }), inputs), outputs);
    const before = await trainer.parameters();
    await trainer.step(inputs);
    const moves = Object.entries(await trainer.parameters()).map(([key, after]) => {
      const start = toNumbers(before[key]);
      return [
        key,
        tensorOf(
          after.type,
          after.dims,
          toNumbers(after).map((value, i) => start[i] - value),
        ),
      ];
    });
    expectAllClose(Object.fromEntries(moves), gradients!);
  });
});
