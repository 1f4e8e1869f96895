import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { TRAINING_DOMAIN } from '../../../../custom-ops/definitions/index.js';
import { FUSED_OPS, stepOpsOf } from '../../../../custom-ops/definitions/step/index.js';
import { trainingBatchNorm } from '../../../../custom-ops/layers/blocks.js';
import { createProcessGroup, createSession } from '../../../../custom-ops/node/index.js';
import type { AttributeInputs } from '../../../../graph/attributes.js';
import type { Value } from '../../../../graph/model.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { writeModel } from '../../../../graph/onnx/write.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { operatorKey } from '../../../../graph/shapes/rule.js';
import { OPTIMIZER_TYPES } from '../../../../training/step/optimizers.js';
import type { TrainerOptions } from '../../../../training/trainer/node-trainer.js';
import type { BaseTrainer } from '../../../../training/trainer/trainer.js';
import { requiresKernels } from '../../../custom-ops/kernels/run.js';
import { temporaryFolder } from '../../../custom-ops/node/helpers.js';
import { expectAllClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { STOCK, TrainerOn } from '../../backends.js';
import { buildModel, CLASSES, vector, withTrainer } from '../../models.js';

/** Layers that fuse, beside layers of the same kinds that must not. */
const MODEL = buildModel((g) => {
  const random = new Random(1);
  const weight = (name: string, dims: number[], mean = 0) =>
    g.initializer(
      name,
      random.tensor(dims, 'float32', () => random.normal(mean, 0.15)),
    );
  const conv = (x: Value, name: string, dims: number[], attributes: AttributeInputs) =>
    g.op('Conv', [x, weight(name, dims)], attributes);
  const norm = (x: Value, name: string) => {
    const [scale, variance] = ['scale', 'variance'].map((part) => weight(`${name}.${part}`, [16], 1));
    const [bias, mean] = ['bias', 'mean'].map((part) => weight(`${name}.${part}`, [16]));
    const options = { axis: 1, epsilon: 1e-5, momentum: 0.9, synchronize: true };
    const [y, ...next] = trainingBatchNorm(g, x, { scale, bias, mean, variance }, options);
    ['mean', 'variance'].forEach((part, i) => g.output(next[i], `${name}.${part}_next`));
    return y;
  };
  const pads = [1, 1, 1, 1];
  const x = g.input('x', { type: 'float32', dims: ['N', 2, 'H', 'W'] });
  const stem = g.relu(norm(conv(x, 'stem', [16, 2, 3, 3], { pads }), 'first'));
  const pooled = g.op('MaxPool', [stem], { kernel_shape: [3, 3], strides: [2, 2], pads });
  const halved = g.op('Conv', [pooled, weight('halve', [16, 16, 3, 3]), weight('bias', [16])], {
    pads,
    strides: [2, 2],
  });
  const inner = g.relu(norm(conv(halved, 'inner', [16, 8, 3, 3], { pads, group: 2 }), 'second'));
  const shared = norm(conv(inner, 'same', [16, 16, 2, 2], { auto_pad: 'SAME_UPPER' }), 'third');
  const joined = g.add(g.relu(shared), conv(shared, 'depthwise', [16, 1, 3, 3], { pads, group: 16 }));
  const grown = g.op('ConvTranspose', [joined, weight('grow', [16, 8, 3, 3]), weight('grow.bias', [8])], {
    pads,
    strides: [2, 2],
    output_padding: [1, 0],
  });
  const smooth = g.op('AveragePool', [grown], { kernel_shape: [3, 2], strides: [1, 2], pads });
  const peaks = g.op('MaxPool', [smooth], { kernel_shape: [2, 2], auto_pad: 'SAME_LOWER' });
  const mixed = conv(peaks, 'pointwise', [16, 8, 1, 1], {});
  g.output(g.op('MatMul', [g.mean(mixed, [2, 3]), weight('head', [16, CLASSES])]), 'logits');
});

const loss = { type: 'SparseSoftmaxCrossEntropy' } as const;

/** Samples `from` to `to` of one seeded batch. */
function samples(from: number, to: number) {
  const random = new Random(2);
  const batch = {
    x: random.tensor([6, 2, 11, 9]),
    labels: random.tensor([6], 'int64', () => random.int(0, CLASSES - 1)),
  };
  const parts = Object.entries(batch).map(([name, { type, dims, data }]) => {
    const size = elementCount(dims.slice(1));
    return [name, { type, dims: dims.with(0, to - from), data: data.slice(from * size, to * size) }];
  });
  return Object.fromEntries(parts);
}

async function weightsAfter(trainer: BaseTrainer, steps: number, feeds = samples(0, 6)) {
  for (let step = 0; step < steps; step++) await trainer.step(feeds);
  return trainer.parameters();
}

async function onStock<T>(options: TrainerOptions, use: (trainer: BaseTrainer) => Promise<T>): Promise<T> {
  const trainer = await TrainerOn.create(STOCK, MODEL, options);
  return use(trainer).finally(() => trainer.release());
}

describe('the fused step', () => {
  requiresKernels();
  const folder = temporaryFolder();

  /** How many nodes of each operator onnxruntime runs. */
  async function operatorCounts(options: TrainerOptions) {
    const optimizedModelFilePath = join(folder, `${randomUUID()}.onnx`);
    const saving = { optimizedModelFilePath, graphOptimizationLevel: 'basic' } as const;
    await withTrainer(MODEL, { loss, ...saving, ...options }, async () => {});
    const counts: Record<string, number> = {};
    for (const { opType } of readModel(readFileSync(optimizedModelFilePath)).graph.nodes)
      counts[opType] = (counts[opType] ?? 0) + 1;
    return counts;
  }

  test('runs on our kernels where they apply', async () => {
    expect(await operatorCounts({})).toMatchObject({
      NhwcConv: 7,
      NhwcConvTranspose: 6,
      NhwcConvWeightGrad: 7,
      NhwcMaxPoolGrad: 1,
      NhwcAveragePoolGrad: 1,
      NhwcBatchNorm: 2,
      NhwcBatchNormGrad: 2,
      NhwcBatchNormMaxPool: 1,
      NhwcBatchNormMaxPoolGrad: 1,
      Permute: 1,
      MomentumCommit: 16,
    });
  });

  test('leaves standard nodes where the device lacks an op', async () => {
    const expected = await onStock({ loss }, (trainer) => weightsAfter(trainer, 1));
    const used = await operatorCounts({});
    for (const lacking of FUSED_OPS.filter(({ definition }) => definition.name in used)) {
      const stepOps = stepOpsOf(FUSED_OPS.filter((op) => op !== lacking));
      const checked = (model: Uint8Array) => {
        const keys = readModel(model).graph.nodes.map(operatorKey);
        expect(keys).not.toContain(lacking.key);
        expect(keys.some((key) => stepOps.has(key))).toBe(true);
        return createSession(model, { intraOpNumThreads: 1 });
      };
      const trainer = await TrainerOn.create({ ...STOCK, stepOps, createSession: checked }, MODEL, { loss });
      expectAllClose(await weightsAfter(trainer, 1).finally(() => trainer.release()), expected);
    }
  });

  test('updates in place, even where one weight is the gradient of another', async () => {
    const model = buildModel((g) =>
      g.output(g.sum(g.mul(g.initializer('a', vector(1, 2)), g.initializer('b', vector(3, 5)))), 'loss'),
    );
    const optimizer = { type: 'sgd', learningRate: 1, momentum: 0 } as const;
    const weights = await withTrainer(model, { optimizer }, (trainer) => weightsAfter(trainer, 1, {}));
    expectAllClose(weights, { a: vector(-2, -3), b: vector(2, 3) });
  });

  test('writes nothing in a step where one weight overflows', async () => {
    const optimizer = { type: 'sgd', learningRate: 10 } as const;
    const model = buildModel((g) => {
      const terms = ['a', 'b', 'c'].map((name) =>
        g.mul(g.initializer(name, vector(0, 0)), g.input(`${name}.x`, { type: 'float32', dims: [2] })),
      );
      g.output(g.sum(g.concat(terms, 0)), 'loss');
    });
    await withTrainer(model, { optimizer }, async (trainer) => {
      const before = await trainer.save();
      const feeds = { 'a.x': vector(1, 1), 'b.x': vector(1, 3e38), 'c.x': vector(1, 1) };
      await expect(trainer.step(feeds)).rejects.toThrow('A gradient or a new weight is not finite');
      expect(await trainer.save()).toEqual(before);
    });
  });

  test('takes nodes that have no names', async () => {
    const model = readModel(MODEL);
    for (const node of model.graph.nodes) node.name = '';
    const train = (trainer: BaseTrainer) => weightsAfter(trainer, 1);
    expectAllClose(await withTrainer(writeModel(model), { loss }, train), await onStock({ loss }, train));
  });

  test('leaves frozen layers to onnxruntime', async () => {
    const counts = await operatorCounts({ wrt: ['head'] });
    expect(counts).not.toHaveProperty('NhwcConv');
  });

  test.each(OPTIMIZER_TYPES)('follows the standard step with %s', async (type) => {
    // The epsilon keeps rounding errors in tiny gradients from becoming whole steps.
    const adaptive = type === 'sgd' || type === 'nesterov' ? {} : { epsilon: 1e-2 };
    const schedule = { type: 'cosine', steps: 5 } as const;
    const options: TrainerOptions = {
      loss,
      optimizer: {
        type,
        learningRate: 0.02,
        weightDecay: 0.1,
        scaleGradient: 2,
        clipGradient: 1,
        schedule,
        ...adaptive,
      },
      multipliers: { halve: { learningRate: 2, weightDecay: 0.5 } },
    };
    const train = (trainer: BaseTrainer) => weightsAfter(trainer, 3);
    expectAllClose(await withTrainer(MODEL, options, train), await onStock(options, train));
  });

  test('synchronises its batch norms, with an empty rank too', async () => {
    const name = randomUUID();
    const shards = [samples(0, 2), samples(2, 2), samples(2, 6)];
    const ranks = shards.map(async (shard, rank) => {
      const group = await createProcessGroup({ backend: 'local', name, rank, size: shards.length });
      return withTrainer(MODEL, { loss, group }, (trainer) => weightsAfter(trainer, 3, shard)).finally(() =>
        group.close(),
      );
    });
    const expected = await onStock({ loss }, (trainer) => weightsAfter(trainer, 3));
    for (const weights of await Promise.all(ranks)) expectAllClose(weights, expected);
  });

  test('leaves no trace in exports, and resumes a checkpoint of the standard step', async () => {
    const [resume, expected] = await onStock({ loss }, async (trainer) => {
      await weightsAfter(trainer, 2);
      return [await trainer.save(), await weightsAfter(trainer, 2)] as const;
    });
    await withTrainer(MODEL, { loss, resume }, async (trainer) => {
      expectAllClose(await weightsAfter(trainer, 2), expected);
      expect(readModel(await trainer.export()).opsets.has(TRAINING_DOMAIN)).toBe(false);
    });
  });
});
