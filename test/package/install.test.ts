import { spawnSync } from 'node:child_process';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { readNpz, writeNpz } from '../../graph/files/npz.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'package-'));
const detector = loadCase('nets/detector');
let tarball: string;

// npm hands its own settings to scripts, and a user's shell has none of them.
const userEnvironment = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_prefix|allow_scripts))/.test(name),
  ),
);

function run(cwd: string, command: string, args: string[], env = {}) {
  const result = spawnSync(command, args, { cwd, encoding: 'utf8', env: { ...userEnvironment, ...env } });
  expect(result.status, `${command} ${args.join(' ')}\n${result.stdout}${result.stderr}`).toBe(0);
  return result;
}

function install(name: string, source: string, env = {}): string {
  const folder = join(scratch, name);
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  run(folder, 'npm', ['install', '--prefer-offline', source], env);
  return folder;
}

const SKIP_CUDA_DOWNLOAD = { ONNXRUNTIME_NODE_INSTALL: 'skip' };

function expectToWork(folder: string, backend: string): void {
  const cli = (...args: string[]) => run(folder, join(folder, 'node_modules/.bin/dragon-onnx'), args);
  writeFileSync(join(folder, 'data.npz'), writeNpz(new Map(Object.entries(detector.inputs))));
  cli(
    'convert',
    detector.path(detector.graph),
    '--weights',
    detector.path(detector.weights!),
    '-o',
    'net.onnx',
  );
  const { stderr } = cli('run', 'net.onnx', 'data.npz', '-o', 'results.npz');
  expect(stderr.match(/dragon-onnx:/g) ?? []).toHaveLength(backend === 'native' ? 0 : 1);
  expectAllClose(Object.fromEntries(readNpz(readFileSync(join(folder, 'results.npz')))), detector.outputs);
  const training = ['--data', 'data.npz', '--batch-size', '2', '--steps', '8', '--restart', '--json'];
  const { loss } = JSON.parse(cli('train', 'net.onnx', ...training, '-o', 'trained.onnx').stdout);
  expect(loss).toBeLessThan(detector.training!.sgd.losses[1]);

  copyFileSync(join(ROOT, 'test/package/consumer.ts'), join(folder, 'consumer.ts'));
  run(folder, join(ROOT, 'node_modules/.bin/tsc'), [
    '--strict',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    'consumer.ts',
  ]);
  expect(JSON.parse(run(folder, process.execPath, ['consumer.js']).stdout)).toEqual({
    backend,
    gradient: [1, -0.5],
    losses: [2.625, 2.03125],
    wasmLoss: 2.625,
  });
}

beforeAll(() => {
  const [{ filename }] = JSON.parse(
    run(ROOT, 'npm', ['pack', '--json', '--pack-destination', scratch]).stdout,
  );
  tarball = join(scratch, filename);
});

afterAll(() => rmSync(scratch, { recursive: true }));

describe('the installed package', () => {
  it('works from the tarball, and on a platform that it has no binaries for', () => {
    const folder = install('tarball', tarball, SKIP_CUDA_DOWNLOAD);
    expectToWork(folder, 'native');
    const installed = join(folder, 'node_modules/dragon-onnx');
    rmSync(join(installed, 'prebuilds'), { recursive: true });
    expectToWork(folder, 'stock');
    run(installed, 'npm', ['run', 'build:native'], { DRAGON_ONNX_CUDA_ARCHITECTURES: 'none' });
    expectToWork(folder, 'native');
  });

  it("works where onnxruntime-node's install script fails, as it does offline", () => {
    const folder = install('offline', tarball, { ONNXRUNTIME_NODE_INSTALL: 'no-such-package' });
    expect(existsSync(join(folder, 'node_modules/onnxruntime-node'))).toBe(false);
    expectToWork(folder, 'wasm');
  });

  it('works from a git URL, at the last commit', () => {
    const env = { ...SKIP_CUDA_DOWNLOAD, DRAGON_ONNX_CUDA_ARCHITECTURES: 'none' };
    expectToWork(install('git', `git+${pathToFileURL(ROOT)}`, env), 'native');
  });
});
