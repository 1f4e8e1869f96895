import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { convert } from '../../converters/convert.js';
import { createSession } from '../../custom-ops/node/index.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import { loadCase, loadCases, loadPublicCases, PUBLIC_MODELS, type Case } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { requiresPublicModels } from '../support/requires.js';
import { runOnce, runOnStock, toFeeds } from '../support/run.js';

async function expectOutputs(model: Uint8Array, { inputs }: Case, outputs: Case['outputs']) {
  expectAllClose(await runOnStock(model, inputs), outputs);
  expectAllClose(await runOnce(createSession(model), inputs), outputs);
}

/** With no description of the inputs: the file must say enough. */
async function expectCaffeForm(recorded: Case, phase?: 'train') {
  const { graph, weights, tops } = recorded.caffe!;
  const { model, report } = convert(recorded.read(graph), { weights: recorded.read(weights), phase });
  const outputs = Object.entries(recorded.outputs).map(([name, tensor]) => [tops[name], tensor]);
  expect(report.format).toBe('Caffe');
  await expectOutputs(model, recorded, Object.fromEntries(outputs));
  return model;
}

describe('the other forms of a case', () => {
  const forms = loadCases('nets', 'modern').flatMap((recorded) =>
    (recorded.also ?? []).map(([graph, weights]) => ({ recorded, name: recorded.name, graph, weights })),
  );

  // inference.test.ts runs each case in its first form.
  it.each(forms)('$name as $graph with $weights gives the same model', ({ recorded, graph, weights }) => {
    const modelOf = (graphFile: string, weightsFile: string | null) =>
      convert(recorded.read(graphFile), {
        weights: weightsFile ? recorded.read(weightsFile) : undefined,
        inputs: recorded.inputTypes,
      }).model;
    expect(modelOf(graph, weights)).toEqual(modelOf(recorded.graph, recorded.weights));
  });

  it('nets/detector as a Caffe net, with its gradients', async () => {
    const recorded = loadCase('nets/detector');
    const model = await expectCaffeForm(recorded, 'train');
    const wrt = Object.keys(recorded.gradients!);
    const results = await runOnStock(
      differentiate(model, { loss: Object.values(recorded.caffe!.tops), wrt }),
      recorded.inputs,
    );
    for (const name of wrt) expectClose(results[`${name}_grad`], recorded.gradients![name], name);
    for (const [name, next] of Object.entries(recorded.state!))
      expectClose(results[`${name}_next`], next, name);
  });
});

describe('ONNX files that Dragon exported', () => {
  it.each(loadCases('exported'))('$name', async (recorded) => {
    const { model, report } = convert(recorded.read(recorded.graph));
    expect(report.inputs.map(({ name }) => name)).toEqual(['x']);
    await expectOutputs(model, recorded, recorded.outputs);
  });
});

describe('MTCNN', () => {
  const stages = loadPublicCases('mtcnn');
  requiresPublicModels(stages.length > 0);

  it.each([0, 1, 2])('stage %i as a Caffe net', (stage) => expectCaffeForm(stages[stage]).then(() => {}));
});

describe('Faster R-CNN', () => {
  const folder = join(PUBLIC_MODELS, 'py-faster-rcnn');
  requiresPublicModels(existsSync(folder));
  const net = (name: string) => readFileSync(join(folder, name));
  const random = new Random(1);
  const data = random.tensor([1, 3, 64, 80]);
  const rois = tensorOf('float32', [2, 5], [0, 0, 0, 40, 40, 0, 16, 8, 70, 60]);

  it('is one file and one run in the test phase', async () => {
    const { model, report } = convert(net('zf-test.prototxt'), { initialize: true });
    expect(report.inputs.map(({ name }) => name).sort()).toEqual(['data', 'im_info']);
    const outputs = await runOnStock(model, { data, im_info: tensorOf('float32', [1, 3], [64, 80, 1]) });
    const [count] = outputs.rois.dims;
    expect(count).toBeGreaterThan(1);
    expect([outputs.rois, outputs.bbox_pred, outputs.cls_prob].map(({ dims }) => dims)).toEqual([
      [count, 5],
      [count, 84],
      [count, 21],
    ]);
  });

  it('takes proposals as an input on request', async () => {
    const { model, report } = convert(net('zf-test.prototxt'), {
      initialize: true,
      inputs: { rois: { dims: ['R', 5] } },
    });
    expect(report.inputs.map(({ name }) => name).sort()).toEqual(['data', 'rois']);
    expect(report.warnings.join('\n')).toMatch(/'proposal' of type 'Python'.*inputs: 'rois'/);
    const outputs = await runOnStock(model, { data, rois });
    expect(Object.fromEntries(Object.entries(outputs).map(([name, { dims }]) => [name, dims]))).toEqual({
      rpn_bbox_pred: [1, 36, 5, 6],
      rpn_cls_prob_reshape: [1, 18, 5, 6],
      bbox_pred: [2, 84],
      cls_prob: [2, 21],
    });
  });

  it('takes a training step', async () => {
    const ones = (dims: number[]) => random.tensor(dims, 'float32', () => 1);
    const boxes = (prefix: string, dims: number[]) => ({
      [`${prefix}bbox_targets`]: random.tensor(dims),
      [`${prefix}bbox_inside_weights`]: ones(dims),
      [`${prefix}bbox_outside_weights`]: ones(dims),
    });
    const feeds = toFeeds({
      data,
      rois,
      labels: tensorOf('float32', [2], [0, 7]),
      rpn_labels: random.tensor([1, 1, 45, 6], 'float32', () => random.int(-1, 1)),
      ...boxes('', [2, 84]),
      ...boxes('rpn_', [1, 36, 5, 6]),
    });
    const { model, report } = convert(net('zf-train.prototxt'), { phase: 'train', initialize: true });
    expect(report.warnings.join('\n')).toMatch(/'data' is assumed to have 3 channels/);
    const trainer = await Trainer.create(model, { optimizer: { type: 'sgd', learningRate: 0.01 } });
    try {
      const [first, second] = [await trainer.step(feeds), await trainer.step(feeds)];
      // Its trunk has no fillers, so every score starts at zero.
      expect(first.losses.cls_loss).toBeCloseTo(Math.log(21), 4);
      expect(first.losses.rpn_cls_loss).toBeCloseTo(Math.log(2), 4);
      expect(second.loss).toBeLessThan(first.loss);
    } finally {
      await trainer.release();
    }
  });
});
