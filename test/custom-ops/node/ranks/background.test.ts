// Buckets of gradients are averaged while the backward pass goes on.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allReduce, allReduceStart, allReduceWait } from '../../../../custom-ops/definitions/index.js';
import { createProcessGroup, createSession, type ProcessGroup } from '../../../../custom-ops/node/index.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import { Trainer } from '../../../../training/trainer/node-trainer.js';
import { expectAllClose } from '../../../support/compare.js';
import { runOnce, runOnStock } from '../../../support/run.js';
import { requiresKernels } from '../../kernels/run.js';
import { modelFrom } from '../../web/models.js';
import { temporaryFolder } from '../helpers.js';
import { bucketsModel } from '../models.js';
import { batchAt, OPTIMIZER, wideNetwork } from './wide-network.js';

requiresKernels();
const folder = temporaryFolder();

function onTwoRanks<T>(play: (group: ProcessGroup) => Promise<T>): Promise<T[]> {
  const rank = async (rank: number) => {
    const group = await createProcessGroup({
      backend: 'local',
      name: expect.getState().currentTestName,
      rank,
      size: 2,
      timeout: 60_000,
    });
    return play(group).finally(() => group.close());
  };
  return Promise.all([rank(0), rank(1)]);
}

const run = (model: Uint8Array, group: ProcessGroup | undefined, values: number[]) =>
  runOnce(createSession(model, { group, logSeverityLevel: 4 }), {
    x: tensorOf('float32', [values.length], values),
  });

const start = (g: GraphBuilder, x: Value) => allReduceStart.call(g, [x], { bucket: 0 }, { name: 'start' })[0];
const wait = (g: GraphBuilder, x: Value, ticket: Value) =>
  allReduceWait.call(g, [x, ticket], { bucket: 0 })[0];
const average = (g: GraphBuilder, x: Value) => allReduce.call(g, [x], {}, { name: 'average' })[0];

test('a rank goes on after a start that the other has not reached', async () => {
  const startsFirst = modelFrom({ x: [1] }, (g, x) => {
    const ticket = start(g, x);
    return { mean: average(g, g.concat([ticket, x], 0)), y: wait(g, x, ticket) };
  });
  const startsLast = modelFrom({ x: [1] }, (g, x) => {
    const mean = average(g, x);
    return { y: wait(g, mean, start(g, mean)) };
  });
  const ranks = await onTwoRanks((group) =>
    run([startsFirst, startsLast][group.rank], group, [4 * group.rank]),
  );
  expect(ranks.flatMap(({ y }) => toNumbers(y))).toEqual([1, 1]);
});

test('one rank keeps its values, as the functions do', async () => {
  const x = tensorOf('float32', [2], [1, 2]);
  const expected = { first: x, second: tensorOf('float32', [2], [-1, -2]) };
  expectAllClose(await run(bucketsModel, undefined, [1, 2]), expected);
  expectAllClose(await runOnStock(bucketsModel, { x }), expected);
});

test('other sizes are an error on every rank', async () => {
  const errors = await onTwoRanks((group) =>
    run(bucketsModel, group, Array(2 + group.rank).fill(0)).catch(String),
  );
  for (const error of errors)
    expect(error).toMatch(/rank 0 is at AllReduceStart.* 2 values, and rank 1 at .* 3 values/);
});

test.each([
  { build: (g, x) => ({ y: wait(g, x, x) }), message: /no AllReduceStart has started bucket 0/ },
  { build: (g, x) => ({ y: wait(g, x, start(g, g.concat([x, x], 0))) }), message: /started with 2/ },
  { build: (g, x) => ({ a: start(g, x), b: start(g, g.neg(x)) }), message: /bucket 0 is already under way/ },
])('halves that do not pair up are an error: $message', async ({ build, message }) => {
  const errors = await onTwoRanks((group) => run(modelFrom({ x: [1] }, build), group, [1]).catch(String));
  expect(errors).toContainEqual(expect.stringMatching(message));
});

test.each([true, false])(
  "a step starts its first bucket before the first layer's gradient (sync batch norm: %s)",
  async (normalised) => {
    const model = wideNetwork({ normalised });
    await onTwoRanks(async (group) => {
      const profileFilePrefix = join(folder, `${normalised}-${group.rank}`);
      const trainer = await Trainer.create(model, {
        group,
        optimizer: OPTIMIZER,
        enableProfiling: true,
        profileFilePrefix,
      });
      await trainer.step(batchAt(0, group));
      await trainer.release();
    });
    const profile = readdirSync(folder).find((file) => file.startsWith(`${normalised}-0`))!;
    const order = JSON.parse(readFileSync(join(folder, profile), 'utf8')).flatMap(
      ({ name }) => /AllReduce(Start|Wait)|^first\/gradient\/Gemm/.exec(name)?.[0] ?? [],
    );
    expect(order).toEqual([
      'AllReduceStart',
      'first/gradient/Gemm',
      'AllReduceStart',
      'AllReduceWait',
      'AllReduceWait',
    ]);
  },
);
