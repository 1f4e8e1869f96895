import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { TRAINING_DOMAIN } from '../../../../custom-ops/definitions/index.js';
import { FUSED_OPS, stepOpsOf } from '../../../../custom-ops/definitions/step/index.js';
import { createProcessGroup, createSession } from '../../../../custom-ops/node/index.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { writeModel } from '../../../../graph/onnx/write.js';
import { operatorKey } from '../../../../graph/shapes/rule.js';
import { OPTIMIZER_TYPES } from '../../../../training/step/optimizers.js';
import type { TrainerOptions } from '../../../../training/trainer/node-trainer.js';
import type { BaseTrainer } from '../../../../training/trainer/trainer.js';
import { requiresKernels } from '../../../custom-ops/kernels/run.js';
import { temporaryFolder } from '../../../custom-ops/node/helpers.js';
import { expectAllClose } from '../../../support/compare.js';
import { STOCK, TrainerOn } from '../../backends.js';
import { buildModel, vector, withTrainer } from '../../models.js';
import { MIXED_NETWORK as MODEL, samples } from './mixed-network.js';

const loss = { type: 'SparseSoftmaxCrossEntropy' } as const;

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
