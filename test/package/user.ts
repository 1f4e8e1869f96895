// Installs the package in an empty folder, and uses it there.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { readNpz, writeNpz } from '../../graph/files/npz.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const scratch = temporaryFolder();
const detector = loadCase('nets/detector');

// npm hands its own settings to scripts, and a user's shell has none of them.
export const userEnvironment = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_prefix|allow_scripts))/.test(name),
  ),
);

export function run(cwd: string, command: string, args: string[], env = {}) {
  const result = spawnSync(command, args, { cwd, encoding: 'utf8', env: { ...userEnvironment, ...env } });
  expect(result.status, `${command} ${args.join(' ')}\n${result.stdout}${result.stderr}`).toBe(0);
  return result;
}

export function install(name: string, source: string, env = {}): string {
  const folder = join(scratch, name);
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  run(folder, 'npm', ['install', '--prefer-offline', source], env);
  return folder;
}

export const LINUX = process.platform === 'linux';
export const SKIP_CUDA_DOWNLOAD = { ONNXRUNTIME_NODE_INSTALL: 'skip' };
export const NO_CUDA = { DRAGON_ONNX_CUDA_ARCHITECTURES: 'none' };
/** onnxruntime-node's install script fails, as it does with only a registry in reach. */
export const REGISTRY_ONLY = { ...NO_CUDA, ONNXRUNTIME_NODE_INSTALL: 'no-such-package' };

export function info(folder: string, env = {}) {
  return JSON.parse(
    run(folder, join(folder, 'node_modules/.bin/dragon-onnx'), ['info', '--json'], env).stdout,
  );
}

/** The symbols that the Linux binaries in `folder` need, and that the oldest system which onnxruntime runs on lacks. */
export function symbolsAboveFloor(folder: string): string[] {
  const floors = { GLIBC: '2.28', GLIBCXX: '3.4.22', CXXABI: '1.3.11' };
  const binaries = readdirSync(folder).filter((name) => /\.(so|node)$/.test(name));
  const symbols = run(folder, 'readelf', ['--dyn-syms', '--wide', ...binaries]).stdout;
  const needs = [...symbols.matchAll(/\S+@(GLIBC|GLIBCXX|CXXABI)_([\d.]+)/g)];
  expect(needs.length).toBeGreaterThan(0);
  return needs
    .filter(([, of, version]) => version.localeCompare(floors[of], 'en', { numeric: true }) > 0)
    .map(([symbol]) => symbol);
}

export function expectToWork(folder: string, backend: string): void {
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
