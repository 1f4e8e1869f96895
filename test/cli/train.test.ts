import { spawn } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { runtimeInfo } from '../../custom-ops/node/index.js';
import { writeNpz } from '../../graph/files/npz.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { readCheckpoint } from '../../training/trainer/state/checkpoint.js';
import { execute, program, temporaryFolder } from '../custom-ops/node/helpers.js';
import { expectAllClose } from '../support/compare.js';
import { findProgram, requires } from '../support/requires.js';
import { runOnStock } from '../support/run.js';
import { classifier, labelledImages, numbers } from '../training/models.js';

const folder = temporaryFolder();
const inFolder = (name: string) => join(folder, name);

function saved(name: string, contents: Uint8Array | Record<string, TensorData>): string {
  writeFileSync(
    inFolder(name),
    contents instanceof Uint8Array ? contents : writeNpz(new Map(Object.entries(contents))),
  );
  return inFolder(name);
}

const samples = labelledImages(50, 1);
// NumPy's default type, which the command casts to the model's.
const data = saved('data.npz', { ...samples, x: tensorOf('float64', samples.x.dims, numbers(samples.x)) });
const dropping = saved('dropping.onnx', classifier({ drops: true }));
const synchronised = saved('synchronised.onnx', classifier({ synchronize: true }));
const ENDLESS = ['--steps', '100000000', '--checkpoint-every', '7'];

function command(model: string, run: string, ...flags: string[]): string[] {
  const usual = [
    '--data',
    data,
    '-o',
    inFolder(`${run}.onnx`),
    '--loss',
    'SoftmaxFocalLoss:negId=-1,alpha=1',
    '--batch-size',
    '7',
  ];
  return program('../../../cli/main.ts', 'train', model, ...usual, '--threads', '1', '--json', ...flags);
}

async function succeed(line: string[], env = {}) {
  const { status, stdout, stderr } = await execute(line, env);
  expect(status, stderr).toBe(0);
  return { ...JSON.parse(stdout), stderr };
}

const checkpointOf = (run: string) => readFileSync(inFolder(`${run}.safetensors`));
const tensorsOf = (run: string) => Object.fromEntries(readCheckpoint(checkpointOf(run)).tensors);

/** Starts an endless run, and returns when it has written a checkpoint. */
async function underWay([file, ...args]: string[], run: string, env = {}) {
  const child = spawn(file, args, {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'ignore'],
    timeout: 100_000,
  });
  let stdout = '';
  child.stdout.on('data', (text) => (stdout += text));
  const ended = new Promise<{ status: number | null; stdout: string }>((resolve) =>
    child.on('close', (status) => resolve({ status, stdout })),
  );
  while (!existsSync(inFolder(`${run}.safetensors`)) && (child.exitCode ?? child.signalCode) === null)
    await setTimeout(50);
  return { child, ended };
}

test('it trains, and writes a model, a checkpoint and a curve', async () => {
  const result = await succeed(
    command(
      dropping,
      'plain',
      '--epochs',
      '10',
      '--optimizer',
      'adam:beta1=0.8',
      '--lr',
      '0.02',
      '--schedule',
      'cosine',
    ),
  );
  expect(result).toMatchObject({ steps: 70, ranks: 1, interrupted: false });
  expect(result.stderr).toMatch(/70\/70 steps \| loss [\d.]+ \| \w+ left/);
  expect(readFileSync(result.files.curve).subarray(1, 4).toString()).toBe('PNG');
  const unseen = labelledImages(100, 2);
  const logits = numbers((await runOnStock(readFileSync(result.files.model), unseen)).logits);
  const right = numbers(unseen.labels).filter(
    (label, i) => logits[3 * i + label] === Math.max(...logits.slice(3 * i, 3 * i + 3)),
  );
  expect(right.length).toBeGreaterThan(85);
});

test('--precision bfloat16 trains to nearly the same loss, or says that it cannot', async () => {
  const run = (precision: string, env = {}) =>
    succeed(
      command(dropping, `${precision}${Object.keys(env)}`, '--steps', '5', '--precision', precision),
      env,
    );
  const [exact, rounded, portable] = [
    await run('float32'),
    await run('bfloat16'),
    await run('bfloat16', { DRAGON_ONNX_ISA: 'portable' }),
  ];
  expect(rounded.loss).toBeCloseTo(exact.loss, 2);
  expect(rounded.loss !== exact.loss).toBe(runtimeInfo().bfloat16);
  expect(portable.stderr).toContain('Training in float32');
});

// On Windows, `kill` ends a process whatever the signal.
test.skipIf(process.platform === 'win32')(
  'after Ctrl-C, --resume ends where an unbroken run does, bit for bit',
  async () => {
    const { child, ended } = await underWay(command(dropping, 'broken', ...ENDLESS), 'broken');
    child.kill('SIGINT');
    const { status, stdout } = await ended;
    const { steps, interrupted } = JSON.parse(stdout);
    expect([status, interrupted, existsSync(inFolder('broken.onnx'))]).toEqual([130, true, false]);
    expect(readCheckpoint(checkpointOf('broken')).progress.step).toBe(steps);

    const further = ['--steps', String(steps + 10)];
    await Promise.all([
      succeed(command(dropping, 'broken', ...further, '--resume')),
      succeed(command(dropping, 'unbroken', ...further)),
    ]);
    expect(checkpointOf('broken').equals(checkpointOf('unbroken'))).toBe(true);

    const before = checkpointOf('broken');
    const [forgot, changed] = await Promise.all(
      [[], ['--resume', '--batch-size', '5']].map((flags) => execute(command(dropping, 'broken', ...flags))),
    );
    expect(forgot.stderr).toMatch(/exists. Add --resume/);
    expect(changed.stderr).toMatch(/trained on 50 samples, --batch-size 7 .* has 50 samples, --batch-size 5/);
    expect(checkpointOf('broken').equals(before)).toBe(true);
  },
);

test.concurrent.each<[string, string[], number, RegExp]>([
  [
    'a missing array',
    ['--data', saved('unlabelled.npz', { x: samples.x })],
    1,
    /no array for the input 'labels'.* It holds 'x'/,
  ],
  [
    'uneven arrays',
    ['--data', saved('uneven.npz', { ...samples, x: labelledImages(3, 1).x })],
    1,
    /3 samples of 'x' and 50 of 'labels'/,
  ],
  ['a folder that cannot be made', ['--curve', inFolder('data.npz/curve.png')], 1, /cannot be made/],
  ['an unknown output', ['--outputs', 'prob'], 1, /no tensor 'prob'/],
  ['a rate that diverges', ['--lr', '1e38'], 1, /at step \d, so the step was not taken/],
  ['a malformed spec', ['--optimizer', 'sgd:0.9'], 2, /TYPE:key=value/],
])('%s is one message, and leaves no file', async (_, flags, expectedStatus, message) => {
  const { status, stderr } = await execute(command(dropping, 'refused', ...flags));
  expect([status, stderr]).toEqual([expectedStatus, expect.stringMatching(message)]);
  expect(stderr).not.toMatch(/\n\s+at /);
  expect(readdirSync(folder).filter((name) => name.includes('refused'))).toEqual([]);
});

describe('several ranks', () => {
  const TWENTY = ['--steps', '20'];
  let alone: Promise<unknown> | undefined;

  async function expectToFollowOneRank(run: string, line: string[], ranks: number, env = {}) {
    const [result] = await Promise.all([
      succeed(line, env),
      (alone ??= succeed(command(synchronised, 'alone', ...TWENTY))),
    ]);
    expect(result).toMatchObject({ ranks, steps: 20 });
    expectAllClose(tensorsOf(run), tensorsOf('alone'));
  }

  describe('as workers', () => {
    requires('the native build', runtimeInfo().backend === 'native');

    test('follow one rank, on unequal shards', () =>
      expectToFollowOneRank('workers', command(synchronised, 'workers', ...TWENTY, '--workers', '4'), 4));
  });

  describe('under mpirun', () => {
    requires(
      'Linux and Open MPI',
      process.platform === 'linux' && findProgram('mpirun') && runtimeInfo().processGroups.includes('mpi'),
    );
    const env = {
      OMPI_MCA_pml: 'ob1',
      OMPI_MCA_btl: 'self,tcp',
      OMPI_MCA_btl_tcp_if_include: 'lo',
      OMPI_MCA_oob_tcp_if_include: 'lo',
    };
    const mpirun = (run: string, flags: string[]) => [
      'mpirun',
      '--allow-run-as-root',
      '--oversubscribe',
      '-n',
      '2',
      ...command(synchronised, run, ...flags),
    ];
    const lastRankOf = (parent?: number) => {
      const children = readFileSync(`/proc/${parent}/task/${parent}/children`, 'utf8').trim().split(' ');
      expect(children).toHaveLength(2);
      return Number(children[1]);
    };

    test('follow one rank', () => expectToFollowOneRank('mpi', mpirun('mpi', TWENTY), 2, env));

    test('stop at one step, with a checkpoint, when just one of them is interrupted', async () => {
      const { child, ended } = await underWay(mpirun('stopped', ENDLESS), 'stopped', env);
      process.kill(lastRankOf(child.pid), 'SIGINT');
      const { steps, interrupted } = JSON.parse((await ended).stdout);
      expect([interrupted, readCheckpoint(checkpointOf('stopped')).progress.step]).toEqual([true, steps]);
    });

    test('end when one is killed, and leave a checkpoint that resumes', async () => {
      const { child, ended } = await underWay(mpirun('killed', ENDLESS), 'killed', env);
      process.kill(lastRankOf(child.pid), 'SIGKILL');
      expect((await ended).status).toBe(128 + 9);
      const steps = readCheckpoint(checkpointOf('killed')).progress.step + 3;
      expect(await succeed(mpirun('killed', ['--resume', '--steps', String(steps)]), env)).toMatchObject({
        steps,
        ranks: 2,
      });
    });
  });
});
