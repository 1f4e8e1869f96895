import { spawnSync } from 'node:child_process';
import { copyFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { BINARIES } from '../../custom-ops/node/native/binaries.js';
import { realErrors, writeSamples } from './samples.js';
import {
  expectToWork,
  info,
  install,
  LINUX,
  NO_CUDA,
  REGISTRY_ONLY,
  ROOT,
  run,
  scratch,
  SKIP_CUDA_DOWNLOAD,
  symbolsAboveFloor,
} from './user.js';

let tarball: string;

beforeAll(() => {
  const [{ filename }] = JSON.parse(
    run(ROOT, 'npm', ['pack', '--json', '--pack-destination', scratch]).stdout,
  );
  tarball = join(scratch, filename);
});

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
      const prebuilds = join(folder, 'node_modules/dragon-onnx/prebuilds/linux-x64');
      expect(symbolsAboveFloor(prebuilds), 'Add these to custom-ops/native/compat/').toEqual([]);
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

it('without onnxruntime-node, the tarball has the native kernels, and without them WebAssembly', () => {
  const folder = install('offline', tarball, REGISTRY_ONLY);
  expect(existsSync(join(folder, 'node_modules/onnxruntime-node'))).toBe(false);
  expectToWork(folder, LINUX ? 'native' : 'wasm');
  rmSync(join(folder, 'node_modules/dragon-onnx/prebuilds'), { recursive: true });
  expectToWork(folder, 'wasm');
});
