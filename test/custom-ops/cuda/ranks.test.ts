// Two ranks in one process. On a real GPU they share it.
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { allReduce } from '../../../custom-ops/definitions/index.js';
import { createProcessGroup, createSession, type ProcessGroup } from '../../../custom-ops/node/index.js';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { CASES, readTensorJson } from '../../support/cases.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnce } from '../../support/run.js';
import { batchNorm, type KernelCase } from '../kernels/cases.js';
import { expectOutputsClose } from '../kernels/expectations.js';
import { modelOfCase, runKernel } from '../kernels/run.js';
import { bucketsModel, syncBatchNormModel } from '../node/models.js';
import { freshStatistics } from '../node/ranks/recorded-ranks.js';
import { deviceSession, ON_GPU, onDevice, useDevice } from './device.js';

useDevice();

async function withTwoRanks<T>(action: (groups: ProcessGroup[]) => Promise<T>): Promise<T> {
  const enter = (rank: number) => createProcessGroup({ backend: 'local', rank, size: 2, timeout: 60_000 });
  const groups = [await enter(0), await enter(1)];
  try {
    return await action(groups);
  } finally {
    await Promise.all(groups.map((group) => group.close()));
  }
}

const onEachRank = <T>(play: (group: ProcessGroup) => Promise<T>, maySynchronize = true) =>
  withTwoRanks((groups) => onDevice(() => Promise.all(groups.map(play)), { maySynchronize }));

const runOnRank = (node: KernelCase, group: ProcessGroup) =>
  runOnce(deviceSession(modelOfCase(node), { group }), node.inputs);

/** Rows `from` to `to` of the batch. */
function shard({ type, dims, data }: TensorData, from: number, to: number): TensorData {
  const row = data.length / dims[0];
  return { type, dims: dims.with(0, to - from), data: data.slice(from * row, to * row) };
}

describe('SyncBatchNorm on two ranks', () => {
  it('gives the values that Dragon recorded', () =>
    onEachRank(async (group) => {
      const recorded = readTensorJson(join(CASES, 'sync-batch-norm', `rank${group.rank}.json`));
      const { y, dx, dgamma, dbeta, running_mean, running_var } = recorded;
      const got = await runOnce(deviceSession(syncBatchNormModel([]), { group }), {
        ...recorded,
        ...freshStatistics(3),
      });
      expectAllClose(got, { y, dx, dgamma, dbeta, running_mean, running_var });
    }));

  it.each([
    { dims: [5, 3, 700], cut: 2, turn: 1 },
    { dims: [900, 6], cut: 899, turn: 5 },
    { dims: [4, 3, 50], cut: 0, turn: 1 },
  ])('equals one rank on $dims, cut at $cut', async ({ dims, cut, turn }) => {
    const [forward, backward] = batchNorm.make(new Random(turn), dims, 1, turn);
    const whole = await runKernel(forward);
    backward.inputs.statistics = whole.statistics;
    const gradients = await runKernel(backward);

    const ranks = await onEachRank(async (group) => {
      const own = (tensor: TensorData) =>
        group.rank === 0 ? shard(tensor, 0, cut) : shard(tensor, cut, dims[0]);
      const x = own(forward.inputs.x);
      const got = await runOnRank({ ...forward, inputs: { ...forward.inputs, x } }, group);
      expectOutputsClose(got, { ...whole, y: own(whole.y) });
      const inputs = { ...backward.inputs, x, dy: own(backward.inputs.dy), statistics: got.statistics };
      const ownGradients = await runOnRank({ ...backward, inputs }, group);
      expectOutputsClose(ownGradients, { dx: own(gradients.dx) });
      expect(group.traffic().collectives).toBe(2);
      return ownGradients;
    });
    for (const name of ['dscale', 'dbias']) {
      const [first, second] = ranks.map((outputs) => toNumbers(outputs[name]));
      expectClose(
        tensorOf(
          'float32',
          [dims[1]],
          first.map((value, c) => value + second[c]),
        ),
        gradients[name],
        name,
      );
    }
  });

  it('shares a group with a rank on the CPU', () =>
    withTwoRanks(async ([cpuRank, cudaRank]) => {
      const [node] = batchNorm.make(new Random(0), [4, 3, 50], 1, 1);
      const cpuSession = await createSession(modelOfCase(node), { group: cpuRank });
      const [cpu, cuda] = await onDevice(
        () => Promise.all([runOnce(Promise.resolve(cpuSession), node.inputs), runOnRank(node, cudaRank)]),
        { maySynchronize: true },
      );
      expectOutputsClose(cuda, cpu);
      expect(cuda.statistics.data.at(-1)).toBe(400);
    }));
});

describe('AllReduce on two ranks', () => {
  const average = (group: ProcessGroup) =>
    runOnRank(
      {
        op: allReduce,
        inputs: { x: tensorOf('float32', [3], [1, 2 + group.rank, 8 * group.rank]) },
        attributes: {},
      },
      group,
    );

  it('gives both the mean', async () => {
    for (const { y } of await onEachRank(average)) expect(toNumbers(y)).toEqual([1, 2.5, 4]);
  });

  it('does so in the background too', async () => {
    const ranks = await onEachRank((group) =>
      runOnce(deviceSession(bucketsModel, { group }), {
        x: tensorOf('float32', [2], [1, 2 + 4 * group.rank]),
      }),
    );
    for (const { first, second } of ranks)
      expect([first, second].map(toNumbers)).toEqual([
        [1, 4],
        [-1, -4],
      ]);
  });

  // Every test on one rank runs under this ban.
  it.skipIf(ON_GPU)('waits for its stream, which the emulation can forbid', () =>
    expect(onEachRank(average, false)).rejects.toThrow('the host waited for the stream'),
  );
});
