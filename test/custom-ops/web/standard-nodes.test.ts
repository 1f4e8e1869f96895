import { describe, expect, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { DragonGraph } from '../../../converters/dragon-graph/dragon-graph.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { useLab } from '../../support/web/use-lab.js';
import { INDEX_CASES, ROI_ALIGN_CASE } from '../lowering/bad-indices.js';
import { huber, modelFrom } from './models.js';

const random = new Random(11);

describe('standard nodes on WebGPU', () => {
  const { inPage, runInPage } = useLab({ keepDevice: true });

  it('keeps on the GPU the standard operators that onnxruntime would run on the CPU', async () => {
    const build = (g: GraphBuilder, input: Value) => {
      const x = g.neg(input);
      const flags = [g.less(x, 1), g.greater(x, 0)];
      const results = [
        ...['Sign', 'Softsign', 'Selu', 'LogSoftmax'].map((opType) => g.op(opType, [x])),
        ...['Sum', 'Mean'].map((opType) => g.op(opType, [x, input, x])),
        g.cast(g.op('Or', [flags[0], g.less(x, 1.5)]), 'float32'),
        g.cast(g.op('Xor', flags), 'float32'),
        g.slice(x, [2], [-9], [0], [-2]),
        g.op('Dropout', [x]),
        g.op('LRN', [x], { size: 3, alpha: 0.7, beta: 0.6, bias: 2 }),
        g.div(g.filled(g.shape(x), 300), g.cast(g.size(x), 'float32')),
      ];
      return { y: g.concat(results, 0) };
    };
    const model = modelFrom({ x: ['N', 5, 3, 2] }, build);
    const inputs = { x: random.tensor([4, 5, 3, 2]) };
    const { outputs, readBacks } = await runInPage(model, inputs);
    expectAllClose(outputs, await runOnStock(model, inputs));
    expect(readBacks).toEqual([outputs.y.data.byteLength]);
  });

  it.each([...INDEX_CASES, ROI_ALIGN_CASE])(
    'never lets a bad index of $name pass',
    async ({ model, good, bad }) => {
      expectAllClose((await runInPage(model, good)).outputs, await runOnStock(model, good));
      for (const feeds of bad)
        expect(toNumbers((await runInPage(model, feeds)).outputs.y)).toContainEqual(NaN);
    },
  );

  it('makes the Trainer refuse a bad label that lies on the GPU, where it cannot look', async () => {
    const graph = new DragonGraph('classifier', { phase: 'train' });
    const [x, labels] = [
      graph.input('x', { type: 'float32', dims: [2, 4] }),
      graph.input('labels', { type: 'float32', dims: [2] }),
    ];
    const logits = graph.fullyConnected([x, graph.weight('w', random.tensor([3, 4]))], { numOutput: 3 });
    graph.loss(graph.sparseSoftmaxCrossEntropy([logits, labels]));
    const models = [convert(graph).model, modelFrom({ x: [2] }, (g, x) => ({ labels: g.abs(x) }))];
    const outcomes = await inPage(
      async ({ createSession, failureOf, Tensor, Trainer }, [classifier, labeller]) => {
        const trainer = await Trainer.create(classifier, { device: 'webgpu' });
        const session = await createSession(labeller, { preferredOutputLocation: 'gpu-buffer' });
        const outcomes: string[] = [];
        for (const last of [2, 3]) {
          const { labels } = await session.run({ x: new Tensor('float32', [0, last]) });
          outcomes.push(
            labels.location,
            await failureOf(trainer.step({ x: new Tensor(new Float32Array(8), [2, 4]), labels })),
          );
        }
        await trainer.release();
        await session.release();
        return outcomes;
      },
      models,
    );
    expect(outcomes).toEqual([
      'gpu-buffer',
      'no error',
      'gpu-buffer',
      expect.stringMatching(/^NonFiniteError/),
    ]);
  });

  it.each([0, 1])('ranks infinities in TopK, with largest %d', async (largest) => {
    const model = modelFrom({ x: [2, 5] }, (g, x) => {
      const [values, indices] = g.ops('TopK', [x, g.ints([5])], { largest }, { outputs: 2 });
      return { values, indices };
    });
    const inputs = {
      x: tensorOf('float32', [2, 5], [1, -Infinity, 3, -Infinity, 2, Infinity, 0, 5, Infinity, -1]),
    };
    const { outputs, readBacks } = await runInPage(model, inputs);
    expectAllClose(outputs, await runOnStock(model, inputs));
    expect(readBacks).toHaveLength(2);
  });

  it('runs the nodes that onnxruntime takes on and then refuses', async () => {
    const model = modelFrom({ x: [2, 2, 4, 4], w: [2, 1, 1, 2, 2] }, (g, x, w) => {
      const [pooled, indices] = g.ops('MaxPool', [x], { kernel_shape: [2, 2] }, { outputs: 2 });
      const vectors = [1, 0, 0, 1].map((value) => g.vector([value, value]));
      const [normalised] = g.ops('BatchNormalization', [x, ...vectors], { training_mode: 1 }, { outputs: 3 });
      const resized = g.op('Resize', [x, undefined, g.vector([1, 1, 0.5, 0.5])], {
        mode: 'linear',
        antialias: 1,
      });
      return {
        pooled,
        indices,
        normalised,
        resized,
        volume: g.op('Conv', [g.unsqueeze(x, [2]), w], { group: 2 }),
      };
    });
    const inputs = { x: random.tensor([2, 2, 4, 4]), w: random.tensor([2, 1, 1, 2, 2]) };
    expectAllClose((await runInPage(model, inputs)).outputs, await runOnStock(model, inputs));
  });

  it('runs float16 and float64 nodes on a device that has neither', async () => {
    const model = modelFrom({ x: [3] }, (g, x) => ({
      half: g.sigmoid(g.cast(huber(g, x, g.neg(x)), 'float16')),
      double: g.sqrt(g.cast(g.abs(x), 'float64')),
    }));
    const inputs = { x: tensorOf('float32', [3], [0.25, -1, 2]) };
    expectAllClose((await runInPage(model, inputs)).outputs, await runOnStock(model, inputs), 1e-3);
  });

  it.each([
    { coordinate_transformation_mode: 'half_pixel', sampling_ratio: 0 },
    { coordinate_transformation_mode: 'output_half_pixel', sampling_ratio: 2 },
  ])('aligns regions with $coordinate_transformation_mode, also past the edges', async (attributes) => {
    const model = modelFrom({ x: ['N', 3, 9, 7], boxes: ['R', 4], images: ['R'] }, (g, x, boxes, images) => ({
      y: g.op('RoiAlign', [x, boxes, g.cast(images, 'int64')], {
        ...attributes,
        output_height: 3,
        output_width: 2,
        spatial_scale: 0.5,
      }),
    }));
    const corners = Array.from({ length: 20 }, () => [random.uniform(-6, 14), random.uniform(-6, 14)]);
    const boxes = corners.flatMap((corner) => [
      ...corner,
      ...corner.map((start) => start + random.uniform(0, 16)),
    ]);
    const inputs = {
      x: random.tensor([2, 3, 9, 7]),
      boxes: tensorOf('float32', [21, 4], [...boxes, 0, 0, 8, 12]),
      images: random.tensor([21], 'float32', () => random.int(0, 1)),
    };
    const { outputs, readBacks } = await runInPage(model, inputs);
    expectAllClose(outputs, await runOnStock(model, inputs));
    expect(readBacks).toHaveLength(1);
  });

  it.each([
    { opType: 'Conv', x: [2, 6, 5, 5], w: [4, 6, 2, 2], group: 1 },
    { opType: 'ConvTranspose', x: [1, 4, 5, 5], w: [4, 1, 2, 2], group: 2 },
  ])(
    'gets $opType with the weight $w right, which channels last would not',
    async ({ opType, x, w, group }) => {
      const model = modelFrom({ x, w }, (g, ...operands) => ({ y: g.op(opType, operands, { group }) }));
      const inputs = { x: random.tensor(x), w: random.tensor(w) };
      expectAllClose((await runInPage(model, inputs)).outputs, await runOnStock(model, inputs));
    },
  );
});
