import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import * as ops from '../../../custom-ops/definitions/index.js';
import { peersOf } from '../../../custom-ops/web/group.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { CASES, readTensorJson, type Tensors } from '../../support/cases.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { useLab } from '../../support/web/use-lab.js';
import { bucketsModel } from '../node/models.js';
import { modelFrom, rowsOf } from './models.js';

const random = new Random(3);

function batchNormModel(ranks: number[] = []): Uint8Array {
  const image = ['N', 3, 3, 4];
  return modelFrom({ x: image, dy: image, gamma: [3], beta: [3] }, (g, x, dy, gamma, beta) => {
    const shared = { axis: 1, synchronize: 1, ranks };
    const inputs = [x, gamma, beta, g.vector([0, 0, 0]), g.vector([1, 1, 1])];
    const outputs = ops.syncBatchNorm.call(g, inputs, { ...shared, epsilon: 1e-5, momentum: 0.9 });
    const [y, running_mean, running_var, statistics] = outputs;
    const [dx, dgamma, dbeta] = ops.syncBatchNormGrad.call(g, [dy, x, gamma, statistics], shared);
    return { y, running_mean, running_var, dx, dgamma, dbeta };
  });
}

describe("a group with the caller's all-reduce", () => {
  const { inPage } = useLab({ keepDevice: true });

  const runRanks = (models: Uint8Array[], feeds: Tensors[]) =>
    inPage(
      async (lab, { models, feeds }) => {
        const { groups, counts } = lab.pageGroups(models.length);
        const runs = await Promise.all(groups.map((group, i) => lab.runOnce(models[i], feeds[i], { group })));
        return { outputs: runs.map(({ outputs }) => outputs), collectives: counts.collectives };
      },
      { models, feeds },
    );

  it("matches Dragon's two ranks, with one collective each way", async () => {
    const recorded = [0, 1].map((rank) => readTensorJson(join(CASES, `sync-batch-norm/rank${rank}.json`)));
    const { outputs, collectives } = await runRanks([batchNormModel(), batchNormModel()], recorded);
    outputs.forEach((got, rank) =>
      Object.keys(got).forEach((name) => expectClose(got[name], recorded[rank][name], name)),
    );
    expect(collectives).toBe(2);
  });

  it.each([
    { split: 'unequal and empty batches', ends: [5, 5, 7], subgroups: [[], [], []], joined: 7 },
    { split: 'a subgroup', ends: [2, 5, 7], subgroups: [[0, 1], [0, 1], [2]], joined: 5 },
  ])('equals the joined batch for $split, far from zero', async ({ ends, subgroups, joined }) => {
    const x = random.tensor([7, 3, 3, 4], 'float32', () => random.normal(1e4));
    const [dy, gamma, beta] = [x.dims, [3], [3]].map((dims) => random.tensor(dims));
    const part = (start: number, end: number) => ({
      x: rowsOf(x, start, end),
      dy: rowsOf(dy, start, end),
      gamma,
      beta,
    });
    const feeds = ends.map((end, rank) => part(ends[rank - 1] ?? 0, end));
    const { outputs } = await runRanks(subgroups.map(batchNormModel), feeds);
    const { y, dx, running_var } = await runOnStock(batchNormModel(), part(0, joined));
    expectAllClose(outputs[0], { y: rowsOf(y, 0, ends[0]), dx: rowsOf(dx, 0, ends[0]), running_var });
    expectAllClose(outputs[1], { y: rowsOf(y, ends[0], ends[1]), running_var });
  });

  it('refuses a collective in a subgraph, which would see only one rank', async () => {
    const model = modelFrom({ x: [] }, (g, x) => {
      const branch = () => g.subgraph([], (body) => ops.allReduce.call(body, [x], {}));
      return { y: g.op('If', [g.greater(x, 0)], { then_branch: branch(), else_branch: branch() }) };
    });
    await expect(runRanks([model, model], [{}, {}])).rejects.toThrow(/cannot synchronise on WebGPU/);
  });

  it('averages in AllReduce', async () => {
    const model = modelFrom({ x: [2] }, (g, x) => ({ y: ops.allReduce.call(g, [x], {})[0] }));
    const feeds = [1, 4].map((value) => ({ x: tensorOf('float32', [2], [value, -2 * value]) }));
    const { outputs } = await runRanks([model, model], feeds);
    expect(outputs.flatMap(({ y }) => toNumbers(y))).toEqual([2.5, -5, 2.5, -5]);
  });

  it('averages the buckets that Node takes in the background', async () => {
    const feeds = [1, 4].map((value) => ({ x: tensorOf('float32', [1], [value]) }));
    const { outputs, collectives } = await runRanks([bucketsModel, bucketsModel], feeds);
    for (const { first, second } of outputs) expect([first, second].flatMap(toNumbers)).toEqual([2.5, -2.5]);
    expect(collectives).toBe(2);
  });
});

describe('a group that cannot synchronise', () => {
  const values = new Float32Array(2);

  it('is refused when it has no all-reduce', () => {
    expect(() => peersOf({ rank: 0, size: 2 } as never)).toThrow(/cannot synchronise without allReduce/);
    expect(() => peersOf({ rank: 2, size: 2, allReduce: async () => {} })).toThrow(/rank 2 of 2/);
  });

  it('fails within its timeout when a rank hangs, and stays failed', async () => {
    let calls = 0;
    const allReduce = () => (calls++, new Promise<void>(() => {}));
    const peers = peersOf({ rank: 1, size: 2, timeout: 20, allReduce })!;
    await expect(peers.sum(values)).rejects.toThrow(/failed on rank 1 of 2: no answer within .* 20 ms/);
    await expect(peers.sum(values)).rejects.toThrow(/no answer/);
    expect(calls).toBe(1);
  });

  it('fails when the ranks disagree on a size', async () => {
    const peers = peersOf({ rank: 0, size: 2, allReduce: async () => new Float32Array(3) })!;
    await expect(peers.sum(values)).rejects.toThrow(/gave 3 values for 2/);
  });
});
