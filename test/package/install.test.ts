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
import { basename, dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { BINARIES } from '../../custom-ops/node/native/binaries.js';
import { readNpz, writeNpz } from '../../graph/files/npz.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { realErrors, writeSamples } from './samples.js';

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

const LINUX = process.platform === 'linux';
const SKIP_CUDA_DOWNLOAD = { ONNXRUNTIME_NODE_INSTALL: 'skip' };
const NO_CUDA = { DRAGON_ONNX_CUDA_ARCHITECTURES: 'none' };

function info(folder: string, env = {}) {
  return JSON.parse(
    run(folder, join(folder, 'node_modules/.bin/dragon-onnx'), ['info', '--json'], env).stdout,
  );
}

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

describe('the tarball, beside onnxruntime-node', () => {
  let folder: string;
  beforeAll(() => {
    folder = install('tarball', tarball, SKIP_CUDA_DOWNLOAD);
    run(
      folder,
      'npm',
      ['install', '--prefer-offline', 'typescript@5.9', '@types/node@20', '@webgpu/types'],
      SKIP_CUDA_DOWNLOAD,
    );
  });

  it('works', () => expectToWork(folder, 'native'));

  it("has types that take the manual's samples in TypeScript 5.9", () => {
    copyFileSync(join(ROOT, 'test/package/consumer.ts'), join(folder, 'consumer.ts'));
    const files = ['consumer.ts', ...writeSamples(join(ROOT, 'docs'), folder)];
    expect(files).toEqual(expect.arrayContaining(['samples/node-1.mts', 'samples/web-1.mts']));
    const check = (flags: string, sources: string[]) => {
      const args = [...`--strict --noEmit --target es2022 ${flags}`.split(' '), ...sources];
      const tsc = join(folder, 'node_modules/.bin/tsc');
      const { stdout, stderr } = spawnSync(tsc, args, { cwd: folder, encoding: 'utf8' });
      expect(realErrors(stdout).join('\n') + stderr, flags).toBe('');
    };
    const [bundler, node16] = ['--module esnext --moduleResolution bundler', '--module node16'];
    check(`${bundler} --skipLibCheck --types node,@webgpu/types`, files);
    check(`${node16} --skipLibCheck --types node,@webgpu/types`, files);
    // Our own declarations need no global types, and TypeScript 5.9 has none for WebGPU.
    check(`${bundler} --skipDefaultLibCheck --typeRoots none`, ['consumer.ts']);
  });

  it.runIf(LINUX)(
    "takes onnxruntime-node's library where that has the CUDA provider, and there is a driver",
    () => {
      const stock = join(folder, 'node_modules/onnxruntime-node/bin/napi-v6/linux', process.arch);
      const provider = join(stock, 'libonnxruntime_providers_cuda.so');
      const withDriver = { LD_LIBRARY_PATH: folder };
      writeFileSync(join(folder, 'libcuda.so.1'), '');
      expect(basename(info(folder, withDriver).runtimeLibrary)).toBe(BINARIES.runtime);
      writeFileSync(provider, '');
      const { runtimeLibrary, cudaProblems } = info(folder, withDriver);
      rmSync(provider);
      expect(dirname(runtimeLibrary)).toBe(stock);
      expect(cudaProblems.join()).not.toMatch(/provider is missing/);
    },
  );

  it.runIf(LINUX)('lets onnxruntime-node load its own library afterwards, whatever its version', () => {
    const script = `
      (await import('dragon-onnx/node')).runtimeInfo();
      await import('onnxruntime-node');
      console.log(fs.readFileSync('/proc/self/maps', 'utf8'));`;
    const maps = run(folder, process.execPath, ['--input-type=module', '-e', script]).stdout;
    expect(maps).toContain(BINARIES.runtime);
    expect(maps).toMatch(/onnxruntime-node\S+libonnxruntime\.so/);
  });

  it.runIf(LINUX && process.arch === 'x64')(
    'has binaries that need no newer Linux than onnxruntime does',
    () => {
      const floors = { GLIBC: '2.28', GLIBCXX: '3.4.22', CXXABI: '1.3.11' };
      const prebuilds = join(folder, 'node_modules/dragon-onnx/prebuilds/linux-x64');
      const symbols = run(prebuilds, 'objdump', [
        '-TC',
        BINARIES.addon,
        BINARIES.ops,
        BINARIES.runtime,
      ]).stdout;
      const needs = [...symbols.matchAll(/\b(GLIBC|GLIBCXX|CXXABI)_([\d.]+).*/g)];
      const tooNew = needs.filter(
        ([, of, version]) => version.localeCompare(floors[of], 'en', { numeric: true }) > 0,
      );
      expect(needs.length).toBeGreaterThan(0);
      expect(
        tooNew.map(([line]) => line),
        'Add these to custom-ops/native/compat/',
      ).toEqual([]);
    },
  );

  it('works on a platform that it has no binaries for', () => {
    const installed = join(folder, 'node_modules/dragon-onnx');
    rmSync(join(installed, 'prebuilds'), { recursive: true });
    expectToWork(folder, 'stock');
    const { stderr } = run(installed, 'npm', ['run', 'build:native'], NO_CUDA);
    expect(stderr).toMatch(/compiling the native kernels.*Building CXX/s);
    expectToWork(folder, 'native');
  });
});

describe("where onnxruntime-node's install script fails, as it does with only a registry in reach", () => {
  const env = { ...NO_CUDA, ONNXRUNTIME_NODE_INSTALL: 'no-such-package' };

  it('the tarball has the native kernels, and without them WebAssembly', () => {
    const folder = install('offline', tarball, env);
    expect(existsSync(join(folder, 'node_modules/onnxruntime-node'))).toBe(false);
    expectToWork(folder, LINUX ? 'native' : 'wasm');
    rmSync(join(folder, 'node_modules/dragon-onnx/prebuilds'), { recursive: true });
    expectToWork(folder, 'wasm');
  });

  it('a git URL, at the last commit, gives the native kernels', () => {
    const folder = install('git', `git+${pathToFileURL(ROOT)}`, env);
    expect(existsSync(join(folder, 'node_modules/onnxruntime-node'))).toBe(false);
    expectToWork(folder, LINUX ? 'native' : 'wasm');
  });
});
