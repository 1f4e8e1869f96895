import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  createProcessGroup,
  createSession,
  runtimeInfo,
  Tensor,
  type ProcessGroup,
} from '../../../../custom-ops/node/index.js';
import { ModelProto } from '../../../../graph/onnx/proto.js';
import { tensorOf, toNumbers, type TensorData } from '../../../../graph/tensor/tensor.js';
import { expectClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { requires } from '../../../support/requires.js';
import { runOnce } from '../../../support/run.js';
import { allReduceModel, syncBatchNormModel } from '../models.js';
import { freshStatistics, matchRecordedRank } from './recorded-ranks.js';
import { startWorker } from '../worker.js';

requires('the native build', runtimeInfo().backend === 'native');

async function join(rank: number, size: number, timeout = 60_000) {
  const group = await createProcessGroup({ backend: 'local', rank, size, timeout });
  onTestFinished(() => group.close());
  return group;
}

const joinAll = (size: number, timeout?: number) =>
  Promise.all(Array.from({ length: size }, (_, rank) => join(rank, size, timeout)));
const onEach = <T>(groups: ProcessGroup[], work: (group: ProcessGroup) => Promise<T>) =>
  Promise.all(groups.map(work));
const quietSession = (model: Uint8Array, group: ProcessGroup) =>
  createSession(model, { group, logSeverityLevel: 4 });
const floats = (...values: number[]) => new Tensor('float32', values);

describe('SyncBatchNorm', () => {
  test("gets Dragon's values on two ranks, in one collective each way", async () => {
    await onEach(await joinAll(2), async (group) => {
      await matchRecordedRank(group, group.rank);
      expect(group.traffic().collectives).toBe(2);
    });
  });

  test('spans only its subgroup', async () => {
    await onEach(await joinAll(4), (group) =>
      matchRecordedRank(group, group.rank >> 1, group.rank % 2 ? [3, 1] : [0, 2]),
    );
  });

  test('is refused on a rank outside its subgroup', async () => {
    const session = quietSession(syncBatchNormModel([0, 1]), await join(2, 3));
    await expect(session).rejects.toThrow("Node 'norm': ranks [0,1] must include this rank, 2");
  });

  /** In float64, for one channel with scale 1 and bias 0. */
  function reference(x: number[], dy: number[]) {
    const mean = (values: number[]) => values.reduce((sum, value) => sum + value / values.length, 0);
    const centre = mean(x);
    const deviation = Math.sqrt(mean(x.map((value) => (value - centre) ** 2)) + 1e-5);
    const y = x.map((value) => (value - centre) / deviation);
    const [shift, slope] = [mean(dy), mean(dy.map((value, i) => value * y[i]))];
    return { y, dx: dy.map((value, i) => (value - shift - slope * y[i]) / deviation) };
  }

  test.each([
    [[3, 0, 1, 7], 0],
    [[0, 5], 1e4],
    [[6, 1, 2], 1e4],
  ])('on batches of %j with mean %d equals the joined batch', async (batches, mean) => {
    const random = new Random(7);
    const xs = batches.map((n, rank) =>
      random.tensor([n, 1, 5, 7], 'float32', () => random.normal(mean + rank)),
    );
    const dys = xs.map(({ dims }) => random.tensor(dims));
    const { mean: beta, variance: gamma } = freshStatistics(1);
    const results = await onEach(await joinAll(batches.length), (group) => {
      const feeds = { x: xs[group.rank], dy: dys[group.rank], gamma, beta, ...freshStatistics(1) };
      return runOnce(quietSession(syncBatchNormModel(), group), feeds);
    });
    const joined = (parts: TensorData[]) => parts.flatMap(toNumbers);
    const flat = (values: number[]) => tensorOf('float32', [values.length], values);
    for (const [name, expected] of Object.entries(reference(joined(xs), joined(dys)))) {
      expectClose(flat(joined(results.map((result) => result[name]))), flat(expected), name);
    }
    for (const { running_var } of results) expect(running_var).toEqual(results[0].running_var);
  });

  test('without `synchronize` never waits for the others', async () => {
    const group = await join(0, 2);
    const x = new Random(1).tensor([2, 1, 2, 2]);
    const { mean: beta, variance: gamma } = freshStatistics(1);
    await runOnce(quietSession(syncBatchNormModel([], false), group), {
      x,
      dy: x,
      gamma,
      beta,
      ...freshStatistics(1),
    });
    expect(group.traffic()).toEqual({ collectives: 0, bytes: 0 });
  });
});

describe('collectives', () => {
  test('go in file order, however onnxruntime schedules each rank', async () => {
    const names = [...'abcdefgh'];
    const schedules = [{}, { executionMode: 'parallel', interOpNumThreads: 4 }] as const;
    await onEach(await joinAll(2), async (group) => {
      // onnxruntime orders independent nodes by their consumers, which here differ between the ranks.
      const model = ModelProto.decode(allReduceModel(names));
      const consumers = names.map((name) => ({
        opType: 'Neg',
        input: [`${name}_mean`],
        output: [`${name}_negated`],
      }));
      model.graph!.node!.push(...(group.rank ? consumers.reverse() : consumers));
      model.graph!.output!.forEach((output) => (output.name = output.name!.replace('mean', 'negated')));
      const session = await createSession(ModelProto.encode(model).finish(), {
        group,
        ...schedules[group.rank],
      });
      const outputs = await session.run(
        Object.fromEntries(names.map((name, i) => [name, floats(i + 2 * group.rank)])),
      );
      expect(names.map((name) => outputs[`${name}_negated`].data[0])).toEqual(names.map((_, i) => -i - 1));
    });
  });

  test('of overlapping runs and calls keep the order in which they were asked', async () => {
    await onEach(await joinAll(2), async (group) => {
      const session = await quietSession(allReduceModel(), group);
      const steps = Array.from({ length: 30 }, (_, step) => step);
      const results = steps.map(async (step) =>
        step % 3
          ? (await session.run({ x: floats(step) })).x_mean.data[0]
          : (await group.allReduce([step / 2]))[0],
      );
      expect(await Promise.all(results)).toEqual(steps);
      expect(group.traffic()).toEqual({ collectives: 30, bytes: 20 * 4 + 10 * 8 });
    });
  });

  test('of more ranks than libuv has threads neither deadlock nor hold up file access', async () => {
    const sessions = await onEach(await joinAll(12), (group) => quietSession(allReduceModel(), group));
    const runs = sessions.slice(1).map((session) => session.run({ x: floats(12) }));
    await readFile(import.meta.filename);
    const results = await Promise.all([...runs, sessions[0].run({ x: floats(0) })]);
    expect(results.map(({ x_mean }) => x_mean.data[0])).toEqual(Array(12).fill(11));
  });

  test('in a subgraph are refused', async () => {
    const model = ModelProto.decode(allReduceModel());
    const branch = { name: 'then_branch', type: 5, g: { node: model.graph!.node } };
    model.graph!.node = [{ opType: 'If', attribute: [branch] }];
    await expect(quietSession(ModelProto.encode(model).finish(), await join(0, 2))).rejects.toThrow(
      /'average_x' lies in a subgraph/,
    );
  });

  test('are refused where they cannot synchronise', async () => {
    const group = await join(0, 2);
    await expect(createSession(allReduceModel(), { group, device: 'wasm' })).rejects.toThrow(
      /cannot synchronise a group of 2/,
    );
    await expect(quietSession(allReduceModel(), { rank: 0, size: 2 } as never)).rejects.toThrow(
      /come from createProcessGroup/,
    );
  });
});

describe('a group fails for all', () => {
  test('when a rank is late', async () => {
    const [early, late] = await joinAll(2, 50);
    await expect(early.barrier()).rejects.toThrow('rank 1 did not answer within 0.05 s');
    await expect(late.barrier()).rejects.toThrow('rank 1 did not answer');
  });

  test('when a rank has other shapes', async () => {
    await onEach(await joinAll(3), async (group) => {
      const session = await quietSession(allReduceModel(), group);
      const run = session.run({ x: group.rank === 2 ? floats(1, 2, 3) : floats(1, 2) });
      await expect(run).rejects.toThrow(
        /^The process group failed: .*rank 0 is at .*average_x.* 2 values, and rank 2 at .* 3 values/,
      );
    });
  });

  test('when ranks make different calls', async () => {
    const [first, second] = await joinAll(2);
    const calls = [first.barrier(), second.broadcast(new Uint8Array(2))];
    await Promise.all(
      calls.map((call) => expect(call).rejects.toThrow(/at a barrier, and rank 1 at a broadcast/)),
    );
  });

  test("when a rank's run fails", async () => {
    const [first, second] = await onEach(await joinAll(2), (group) => quietSession(allReduceModel(), group));
    const waiting = expect(first.run({ x: floats(1) })).rejects.toThrow(
      /rank 1 stopped with an error: .*int32/,
    );
    await expect(second.run({ x: new Tensor('int32', [1]) })).rejects.toThrow(/int32/);
    await waiting;
  });

  test('when a rank closes it', async () => {
    const [first, second] = await joinAll(2);
    const waiting = expect(first.barrier()).rejects.toThrow('rank 1 has died or closed the group');
    await second.close();
    await waiting;
    await expect(second.barrier()).rejects.toThrow('The process group is closed.');
  });
});

describe('worker threads', () => {
  const startRank = (scenario: string, rank: number, size: number) =>
    startWorker('ranks/rank-program.ts', {
      scenario,
      group: { backend: 'local', name: scenario, rank, size },
    });

  test("get Dragon's values, average and broadcast", async () => {
    const lines = await Promise.all([0, 1].map((rank) => once(startRank('healthy', rank, 2), 'message')));
    expect(lines.flat()).toEqual(['0: ok', '1: ok']);
  });

  test('can be terminated inside a collective, which fails the other ranks', async () => {
    const group = await createProcessGroup({ backend: 'local', name: 'wait for ever', rank: 0, size: 3 });
    const worker = startRank('wait for ever', 1, 3);
    await once(worker, 'message');
    const waiting = expect(group.barrier()).rejects.toThrow('rank 1 has died');
    await worker.terminate();
    await waiting;
  });
});

test('bad group options are refused', async () => {
  await join(0, 2);
  await expect(join(0, 2)).rejects.toThrow('already has a rank 0');
  await expect(join(1, 3)).rejects.toThrow('has 2 ranks, not 3');
  await expect(join(2, 2)).rejects.toThrow('rank must be a whole number from 0 to 1');
  await expect(join(1, 2, 0)).rejects.toThrow('timeout');
  await expect(createProcessGroup({ backend: 'nccl' } as never)).rejects.toThrow("not 'nccl'");
});
