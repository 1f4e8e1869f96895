import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runtimeInfo } from '../../../../custom-ops/node/index.js';
import { tensorOf } from '../../../../graph/tensor/tensor.js';
import { Trainer } from '../../../../training/trainer/node-trainer.js';
import { expectAllClose, expectClose } from '../../../support/compare.js';
import { findProgram, requires } from '../../../support/requires.js';
import { program, temporaryFolder } from '../helpers.js';
import type { Settings } from './host-program.js';
import { useHosts } from './hosts.js';
import { batchAt, OPTIMIZER, wideNetwork } from './wide-network.js';

requires('Open MPI', findProgram('mpirun') && runtimeInfo().processGroups.includes('mpi'));
const launch = useHosts(8);
const root = temporaryFolder();

const STEPS = 4;
const MIB = 2 ** 20;
const model = wideNetwork();

async function play(
  ranks: number,
  name: string,
  settings: Omit<Settings, 'folder' | 'timeout'> & { timeout?: number },
) {
  const folder = join(root, name);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'model.onnx'), model);
  const files = Array.from({ length: ranks }, (_, rank) => join(folder, `rank${rank}.json`));
  for (const file of files) rmSync(file, { force: true });
  const { status, stderr } = await launch(
    ranks,
    program('ranks/host-program.ts', JSON.stringify({ folder, timeout: 60_000, ...settings })),
  );
  expect(status, stderr).toBe(settings.cutAt === undefined ? 0 : 1);
  const reports = files.map((file) => JSON.parse(readFileSync(file, 'utf8')));
  expect(new Set(reports.map(({ host }) => host)).size).toBe(ranks);
  return reports;
}

/** The losses of the last steps, and the weights in the checkpoint, are those of one rank on the whole batches. */
async function expectSameAsOneRank(name: string, losses: number[]) {
  const alone = await Trainer.create(model, { optimizer: OPTIMIZER, intraOpNumThreads: 1 });
  const expected: number[] = [];
  for (let step = 0; step < STEPS; step++) expected.push((await alone.step(batchAt(step))).loss);
  const curve = (values: number[]) => tensorOf('float32', [values.length], values);
  expectClose(curve(losses), curve(expected.slice(-losses.length)), 'losses');
  const trained = await Trainer.create(model, {
    optimizer: OPTIMIZER,
    resume: join(root, name, 'checkpoint.safetensors'),
  });
  expectAllClose(await trained.parameters(), await alone.parameters());
  await Promise.all([alone.release(), trained.release()]);
}

test('four hosts train as one rank does', async () => {
  const reports = await play(4, 'whole', { scenario: 'train', steps: STEPS });
  expect(reports[0].losses).toHaveLength(STEPS);
  for (const { losses } of reports) expect(losses).toEqual(reports[0].losses);
  await expectSameAsOneRank('whole', reports[0].losses);
});

test('a cut link is an error on both sides, and the run resumes from its checkpoint', async () => {
  for (const { error } of await play(2, 'cut', {
    scenario: 'train',
    steps: STEPS,
    cutAt: 2,
    timeout: 8000,
  })) {
    expect(error).toMatch(/^The process group failed: .*did not answer within 8 s/);
  }
  const [{ losses }] = await play(2, 'cut', { scenario: 'train', steps: STEPS });
  expect(losses).toHaveLength(STEPS - 2);
  await expectSameAsOneRank('cut', losses);
});

test('no rank sends more for a mean than its share of a reduce-scatter and an all-gather', async () => {
  const reports = await play(8, 'traffic', { scenario: 'traffic' });
  for (const ranks of [2, 4, 8]) {
    const most = Math.max(...reports.map(({ sent }) => sent[ranks]));
    const share = (4 * MIB * 2 * (ranks - 1)) / ranks;
    console.log(`${ranks} ranks: a rank sends at most ${(most / MIB).toFixed(2)} MiB`);
    expect(most).toBeGreaterThan(share);
    expect(most).toBeLessThan(1.02 * share);
  }
});
