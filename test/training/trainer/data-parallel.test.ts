import { randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { createProcessGroup, runtimeInfo, type ProcessGroup } from '../../../custom-ops/node/index.js';
import { arrayDataset } from '../../../data/dataset.js';
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { convertSyncBatchNorm } from '../../../training/prepare/sync-batch-norm.js';
import { peersFromSum } from '../../../training/ranks.js';
import { Trainer, type TrainerOptions } from '../../../training/trainer/node-trainer.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { loadCase, type Tensors } from '../../support/cases.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { requires } from '../../support/requires.js';
import {
  bitsOf,
  buildModel,
  classifier,
  CROSS_ENTROPY,
  labelledImages,
  linearModel,
  numbers,
  vector,
  withTrainer,
} from '../models.js';
import { rowModel } from '../tasks/support.js';

const STEPS = 20;
const folder = temporaryFolder();

async function onRanks<T>(
  size: number,
  work: (group: ProcessGroup) => Promise<T>,
  timeout = 60_000,
): Promise<T[]> {
  const name = randomUUID();
  const groups = await Promise.all(
    range(0, size).map((rank) => createProcessGroup({ backend: 'local', name, rank, size, timeout })),
  );
  return Promise.all(groups.map((group) => work(group).finally(() => group.close())));
}

const total = (sizes: number[]) => sizes.reduce((a, b) => a + b, 0);

function shardOf(batch: Tensors, sizes: number[], rank: number): Tensors {
  const rows = ({ type, dims, data }: TensorData): TensorData => {
    const [start, end] = [rank, rank + 1].map(
      (count) => total(sizes.slice(0, count)) * elementCount(dims.slice(1)),
    );
    return { type, dims: [sizes[rank], ...dims.slice(1)], data: data.slice(start, end) };
  };
  return Object.fromEntries(Object.entries(batch).map(([name, tensor]) => [name, rows(tensor)]));
}

async function expectToFollowOneRank(
  model: Uint8Array,
  options: TrainerOptions,
  sizes: number[],
  batchAt: (step: number) => Tensors,
) {
  const run = (feedsAt: typeof batchAt, group?: ProcessGroup) =>
    withTrainer(model, { ...options, group }, async (trainer) => {
      const losses = [];
      while (trainer.steps < STEPS) losses.push((await trainer.step(feedsAt(trainer.steps))).loss);
      return {
        results: { ...(await trainer.parameters()), losses: vector(...losses) },
        bits: await bitsOf(trainer),
      };
    });
  const alone = await run(batchAt);
  const ranks = await onRanks(sizes.length, (group) =>
    run((step) => shardOf(batchAt(step), sizes, group.rank), group),
  );
  expectAllClose(ranks[0].results, alone.results);
  for (const { bits } of ranks) expect(bits).toEqual(ranks[0].bits);
}

describe('in a process group', () => {
  requires('the native build', runtimeInfo().backend === 'native');

  const recorded = loadCase('nets/detector');
  const inputs = Object.fromEntries(
    Object.entries(recorded.inputTypes).map(([name, { type, dims }]) => [
      name,
      { type, dims: dims!.with(0, 'N') },
    ]),
  );
  const detector = convertSyncBatchNorm(
    convert(recorded.read(recorded.graph), { weights: recorded.read(recorded.weights!), inputs }).model,
  );

  /** The first sample has no positives, and at step 3 none has. */
  function detectorBatch(count: number, step: number): Tensors {
    const random = new Random(step);
    const batch = Object.entries(recorded.inputs).map(([name, { dims }]) => [
      name,
      random.tensor(dims.with(0, count), 'float32', () => random.uniform()),
    ]);
    const labels = range(0, count * 16).map((cell) => random.int(-1, cell < 16 || step === 3 ? 0 : 3));
    return { ...Object.fromEntries(batch), labels: tensorOf('float32', [count, 4, 4], labels) };
  }

  test('class weights, smoothing, a global norm and a moving average follow one rank too', async () => {
    const loss = { ...CROSS_ENTROPY, classWeights: [0.1, 0.02, 0.3], labelSmoothing: 0.1 };
    const optimizer = { type: 'sgd', clipGlobalNorm: 0.5, movingAverage: { decay: 0.9 } } as const;
    const model = classifier({ synchronize: true });
    await expectToFollowOneRank(model, { loss, optimizer }, [1, 4], (step) => labelledImages(5, step));
  });

  test("ONNX's own loss with class weights follows one rank", async () => {
    const model = buildModel((g) => {
      const rows = g.op('Flatten', [g.input('x', { type: 'float32', dims: ['N', 2, 4, 4] })]);
      const logits = g.op('MatMul', [rows, g.initializer('w', new Random(1).tensor([32, 3]))]);
      const labels = g.input('labels', { type: 'int64', dims: ['N'] });
      g.output(g.op('SoftmaxCrossEntropyLoss', [logits, labels, g.vector([0.1, 0.02, 0.3])]), 'loss');
    });
    await expectToFollowOneRank(model, {}, [1, 4], (step) => labelledImages(5, step));
  });

  test('ranks share the samples of a validation, and each gets the metrics of all', async () => {
    const random = new Random(1);
    const data = arrayDataset({
      x: random.tensor([150, 3]),
      labels: random.tensor([150, 3], 'uint8', () => random.int(0, 1)),
    });
    const scored = (group?: ProcessGroup) =>
      withTrainer(rowModel(), { data, group }, (trainer) => trainer.score(data));
    const alone = await scored();
    expect(await onRanks(2, scored)).toEqual(
      Array(2).fill({ ...alone, loss: expect.closeTo(alone.loss!, 6) }),
    );
  });

  test('ranks accumulate as one rank does, and refuse a bad label together', async () => {
    const run = (shard: (batch: Tensors) => Tensors, group?: ProcessGroup) =>
      withTrainer(classifier({ synchronize: true }), { loss: CROSS_ENTROPY, group }, async (trainer) => {
        const bad = { ...labelledImages(5, 0), labels: tensorOf('int64', [5], [0, 0, 0, 0, 7]) };
        await expect(trainer.step(shard(bad))).rejects.toThrow(
          group?.rank === 0 ? 'Rank 1 failed' : 'holds 7',
        );
        for (const step of range(0, 3))
          await trainer.step([0, 1].map((i) => shard(labelledImages(5, 2 * step + i))));
        return trainer.parameters();
      });
    const ranks = await onRanks(2, (group) => run((batch) => shardOf(batch, [1, 4], group.rank), group));
    for (const weights of ranks) expectAllClose(weights, await run((batch) => batch));
  });

  test.each([[[4, 4]], [[1, 5]], [[2, 2, 2, 2]], [[1, 3, 0, 2]]])(
    'ranks with %j samples follow one rank on the joined batch',
    async (sizes) => {
      const optimizer = { type: 'sgd', learningRate: 0.003, weightDecay: 0.01, clipGradient: 2 } as const;
      await expectToFollowOneRank(detector, { optimizer }, sizes, (step) =>
        detectorBatch(total(sizes), step),
      );
    },
  );

  test.each<TrainerOptions['loss']>([
    { type: 'SparseSoftmaxCrossEntropy', ignoreLabels: [0] },
    { type: 'SparseSoftmaxCrossEntropy', reduction: 'batch' },
    { type: 'SoftmaxFocalLoss', ignoreLabels: [2] },
    { type: 'SigmoidFocalLoss', negId: 1 },
    { type: 'SigmoidFocalLoss', reduction: 'mean' },
  ])('so they do with the loss %j', async (loss) => {
    await expectToFollowOneRank(classifier({ synchronize: true }), { loss }, [1, 4], (step) =>
      labelledImages(5, step),
    );
  });

  test("so they do with a sum of ONNX's own means", async () => {
    const model = buildModel((g) => {
      const x = g.op('Flatten', [g.input('x', { type: 'float32', dims: ['N', 2, 4, 4] })]);
      const logits = g.op('MatMul', [x, g.initializer('w', new Random(1).tensor([32, 3]))]);
      const entropy = g.op(
        'SoftmaxCrossEntropyLoss',
        [logits, g.input('labels', { type: 'int64', dims: ['N'] })],
        { ignore_index: 1 },
      );
      g.output(g.div(g.add(entropy, g.mul(g.mean(g.abs(logits)), 0.5)), 2), 'loss');
    });
    const labels = tensorOf('int64', [5], [0, 1, 2, 1, 2]);
    await expectToFollowOneRank(model, {}, [1, 4], (step) => ({ ...labelledImages(5, step), labels }));
  });

  test("all start from rank 0's weights, or from its checkpoint, and only it writes one", async () => {
    const options = { loss: CROSS_ENTROPY, frozen: ['bias'] };
    const expected = await withTrainer(classifier({ seed: 0 }), options, bitsOf);
    const path = (rank: number) => join(folder, `rank${rank}`);
    await onRanks(2, async (group) => {
      const model = classifier({ seed: group.rank });
      const trained = await withTrainer(model, { ...options, group }, async (trainer) => {
        expect(await bitsOf(trainer)).toEqual(expected);
        await trainer.step(labelledImages(4, group.rank));
        return trainer.save(path(group.rank));
      });
      expect(
        await withTrainer(model, { ...options, group, resume: path(group.rank) }, (trainer) =>
          trainer.save(),
        ),
      ).toEqual(trained);
    });
    expect(readdirSync(folder)).toEqual(['rank0']);
  });

  test('each rank draws its own mask, and a step is one collective for each bucket', async () => {
    const size = 2 ** 22;
    const model = buildModel((g) => {
      const [large, small] = [size, 64].map((count) =>
        g.initializer(`w${count}`, { type: 'float32', dims: [count], data: new Float32Array(count) }),
      );
      g.output(
        g.add(g.sum(large), g.sum(g.op('Dropout', [small, g.scalar(0.5), g.scalar(1, 'bool')]))),
        'loss',
      );
    });
    await onRanks(2, (group) =>
      withTrainer(model, { group, optimizer: { type: 'sgd', learningRate: 1 } }, async (trainer) => {
        const before = group.traffic();
        await trainer.step({});
        const { collectives, bytes } = group.traffic();
        expect([collectives - before.collectives, bytes - before.bytes]).toEqual([2, 4 * (1 + size + 64)]);
        // -1 is where just one of the two ranks kept the element.
        expect(new Set(numbers((await trainer.parameters()).w64))).toEqual(new Set([0, -1, -2]));
      }),
    );
  });

  test("one rank's NaN stops the step on all, and they go on together", async () => {
    await onRanks(2, (group) =>
      withTrainer(
        linearModel([1]),
        { group, optimizer: { type: 'sgd', learningRate: 1 } },
        async (trainer) => {
          await expect(trainer.step({ x: vector(group.rank ? NaN : 1) })).rejects.toThrow('is NaN at step 1');
          await trainer.step({ x: vector(group.rank ? 3 : 1) });
          expect(numbers((await trainer.parameters()).w)).toEqual([-1]);
        },
      ),
    );
  });

  test('a rank with other shapes, or a bad checkpoint on rank 0, is an error on all', async () => {
    const refusals = (create: (group: ProcessGroup) => Promise<Trainer>) =>
      onRanks(2, (group) => create(group).then(() => '', String));
    expect(
      await refusals((group) => Trainer.create(linearModel(group.rank ? [1, 2] : [1]), { group })),
    ).toEqual([
      expect.stringContaining('Rank 1 failed'),
      expect.stringMatching(/Rank 1 cannot take the state of rank 0. Its 'w' is float32 \[1\]/),
    ]);
    expect(
      await refusals((group) => Trainer.create(linearModel([1]), { group, resume: new Uint8Array() })),
    ).toEqual([expect.stringContaining('It is empty'), expect.stringContaining('Rank 0 failed')]);
  });

  test('a batch is refused on every rank where none has a sample, and taken where one has', async () => {
    await onRanks(2, (group) =>
      withTrainer(classifier({ synchronize: true }), { loss: CROSS_ENTROPY, group }, async (trainer) => {
        await expect(trainer.step(labelledImages(0, 0))).rejects.toThrow('holds no samples on any rank');
        expect((await trainer.step(labelledImages(2 * group.rank, 0))).step).toBe(1);
      }),
    );
  });

  test('a rank that leaves gives the other an error and leaves its weights whole', async () => {
    await onRanks(2, (group) =>
      withTrainer(linearModel([1]), { group }, async (trainer) => {
        if (group.rank === 1) return;
        await expect(trainer.step({ x: vector(1) })).rejects.toThrow(/rank 1/);
        expect([trainer.steps, ...numbers((await trainer.parameters()).w)]).toEqual([0, 1]);
      }),
    );
  });
});

test('a group that can only sum broadcasts any bytes exactly', async () => {
  const [sent, received] = [Uint8Array.of(255, 255, 0, 128, 7), Uint8Array.of(1, 2, 3, 4, 5)];
  const sums = new Float32Array(3);
  const sum = async (values: Float32Array) => (values.forEach((value, i) => (sums[i] += value)), sums);
  await Promise.all([sent, received].map((bytes, rank) => peersFromSum(rank, 2, sum).broadcast(bytes)));
  expect([...sent, ...received]).toEqual([255, 255, 0, 128, 7, 255, 255, 0, 128, 7]);
});
