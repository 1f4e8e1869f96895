// The release's tarball as a user installs it, on each platform that can be emulated.
import {
  copyFileSync,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { writeNpz } from '../../graph/files/npz.js';
import { readModel } from '../../graph/onnx/read.js';
import { scratch } from '../package/user.js';
import { expectAllClose, expectRecorded } from '../support/compare.js';
import { requires } from '../support/requires.js';
import { classifier, labelledImages } from '../training/models.js';
import { execute, launch, QEMU, WINE, type Emulator, type Launcher } from './emulators.js';
import { CUSTOM_OP_CASES, FUSED_STEPS, OTHER_JOBS } from './jobs.js';
import { requiresTarball, TARBALL } from './tarball.js';

const HOST: Emulator = {
  platform: 'linux-x64',
  needs: 'Linux x86-64',
  present: process.platform === 'linux' && process.arch === 'x64',
  npmFlags: [],
  prepare: async () => ({ command: [process.execPath], env: {} }),
};

const CLI = 'node_modules/dragon-onnx/dist/cli/main.js';
const JOBS = {
  ...Object.fromEntries(CUSTOM_OP_CASES.map(({ recorded, job }) => [recorded.name, job])),
  ...FUSED_STEPS,
  ...OTHER_JOBS,
};

/** Installs, and does all that the tests below look at. */
async function useOn({ platform, npmFlags, prepare }: Emulator) {
  const folder = join(scratch, platform, 'my prøject');
  mkdirSync(folder, { recursive: true });
  const write = (name: string, contents: string | Uint8Array) => writeFileSync(join(folder, name), contents);
  write('package.json', '{ "type": "module" }');
  await execute(folder, ['npm', 'install', '--prefer-offline', '--ignore-scripts', ...npmFlags, TARBALL]);
  const node: Launcher = await prepare(dirname(folder));
  const cli = async (line: string, launcher = node) =>
    JSON.parse((await launch(launcher, folder, [CLI, ...line.split(' '), '--json'])).stdout);

  copyFileSync(new URL('program.js', import.meta.url), join(folder, 'program.js'));
  write('jobs.bin', serialize(JOBS));
  const { stderr } = await launch(node, folder, ['program.js']);
  const results = deserialize(readFileSync(join(folder, 'results.bin')));

  write('net.onnx', classifier({ synchronize: true, channels: 16 }));
  write('data.npz', writeNpz(new Map(Object.entries(labelledImages(32, 1)))));
  const train = (length: string) =>
    cli(
      `train net.onnx --data data.npz -o trained.onnx --loss SparseSoftmaxCrossEntropy --optimizer sgd --lr 0.05 ` +
        `--schedule constant --batch-size 8 --workers 2 --checkpoint state.safetensors ${length}`,
    );
  const trainings = [await train('--steps 3'), await train('--steps 6 --resume')];
  const { initializers } = readModel(readFileSync(join(folder, 'trained.onnx'))).graph;
  return { folder, node, cli, results, stderr, trainings, weights: Object.fromEntries(initializers) };
}

const uses = new Map<Emulator, ReturnType<typeof useOn>>();

// Side by side, since each keeps one core busy.
beforeAll(async () => {
  if (!existsSync(TARBALL) || !HOST.present) return;
  for (const emulator of [QEMU, WINE, HOST].filter(({ present }) => present))
    uses.set(emulator, useOn(emulator));
  await Promise.allSettled(uses.values());
});

afterAll(async () => {
  // Its server outlives the last program, and would write to the folder as that is removed.
  const wine = await uses.get(WINE)?.catch(() => undefined);
  if (wine) await execute(scratch, ['wineserver', '--wait'], wine.node.env);
});

const ready = requiresTarball() && requires(HOST.needs, HOST.present);

describe.each([HOST, QEMU, WINE])('on $platform', (emulator) => {
  if (ready) requires(emulator.needs, emulator.present);
  const use = () => uses.get(emulator)!;

  it('takes its own kernels, and says nothing', async () => {
    const { results, stderr } = await use();
    expect(results.info).toMatchObject({
      backend: 'native',
      opsLibrary: expect.stringContaining(emulator.platform),
    });
    expect(stderr).not.toContain('dragon-onnx');
  });

  it('gives the recorded values and gradients of the custom ops', async () => {
    const { results } = await use();
    expect(CUSTOM_OP_CASES.length).toBeGreaterThanOrEqual(29);
    for (const { recorded, expected } of CUSTOM_OP_CASES) {
      expect(results[recorded.name], recorded.name).toBeTypeOf('object');
      expectRecorded(results[recorded.name], recorded, expected);
    }
  });

  it('raises errors, and writes to any path', async () => {
    const { results, folder } = await use();
    expect(results['bad label']).toMatch(/SoftmaxFocalLoss.* 99/);
    expect(results['no memory']).toMatch(/bad.alloc/);
    expect(readdirSync(folder)).toContain(OTHER_JOBS.paths.options.optimizedModelFilePath);
  });

  if (emulator === HOST) return;

  it.each(Object.keys(FUSED_STEPS))('takes the fused steps of x86-64: %s', async (name) => {
    const [{ results }, host] = [await use(), await uses.get(HOST)!];
    expect([results[name], host.results[name]]).toEqual([expect.any(Object), expect.any(Object)]);
    expectAllClose(results[name], host.results[name], 1e-3);
  });

  it('trains with two workers, and resumes from its checkpoint, as x86-64 does', async () => {
    const [{ trainings, weights }, host] = [await use(), await uses.get(HOST)!];
    expect(trainings.map(({ steps }) => steps)).toEqual([3, 6]);
    expect(trainings[1].loss).toBeCloseTo(host.trainings[1].loss, 3);
    expectAllClose(weights, host.weights, 1e-3);
  });
});

describe('on Windows', () => {
  if (ready) requires(WINE.needs, WINE.present);

  it('the binaries have passed one trial', async () => {
    const { node } = await uses.get(WINE)!;
    const users = join(node.env.WINEPREFIX, 'drive_c/users');
    const user = readdirSync(users).find((name) => name !== 'Public')!;
    const trials = join(users, user, 'AppData/Local/dragon-onnx/trials');
    expect(readdirSync(trials).map((name) => readFileSync(join(trials, name), 'utf8'))).toEqual([
      '{"version":1}',
    ]);
  });

  it('takes the instruction set that Linux takes on this processor', async () => {
    const [{ instructionSet, bfloat16 }, windows] = [
      (await uses.get(HOST)!).results.info,
      await uses.get(WINE)!,
    ];
    expect(windows.results.info).toMatchObject({ instructionSet, bfloat16 });
  });

  it('`run` expands wildcards', async () => {
    const { folder, cli } = await uses.get(WINE)!;
    mkdirSync(join(folder, 'pics'));
    for (const name of ['a.png', 'B.PNG', 'c.txt'])
      copyFileSync(new URL('../../docs/images/detections.png', import.meta.url), join(folder, 'pics', name));
    const lenet = new URL('../../models/lenet/lenet.prototxt', import.meta.url);
    copyFileSync(lenet, join(folder, 'lenet.prototxt'));
    await cli('convert lenet.prototxt --initialize -o lenet.onnx');
    expect(JSON.stringify(await cli('run lenet.onnx pics\\*.png')).match(/\w\.(png|txt)/gi)).toEqual([
      'B.PNG',
      'a.png',
    ]);
  });

  it('the addon loads into a program of another name, and the advice is for Windows', async () => {
    const { node, cli } = await uses.get(WINE)!;
    const other = join(dirname(node.command[1]), 'other.exe');
    linkSync(node.command[1], other);
    expect(await cli('info', { ...node, command: ['wine', other] })).toMatchObject({
      backend: 'native',
      cudaProblems: [expect.stringMatching(/WSL 2/)],
      mpiProblem: expect.stringMatching(/WSL/),
    });
  });
});
