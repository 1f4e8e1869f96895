// The real library, as nvcc builds it. Nothing here needs a GPU or a driver.
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { buildCuda, findCudnnHeaders, findNvcc } from '../../../custom-ops/node/compile/build-cuda.js';
import { runtimeInfo } from '../../../custom-ops/node/index.js';
import { BINARIES, findBinary, packageRoot } from '../../../custom-ops/node/native/binaries.js';
import { Random } from '../../support/random.js';
import { requires } from '../../support/requires.js';
import { listOps } from '../definitions/list-ops.js';
import { batchNorm } from '../kernels/cases.js';
import { expectOutputsClose } from '../kernels/expectations.js';
import { runFunction, runKernel } from '../kernels/run.js';
import { temporaryFolder } from '../node/helpers.js';
import { execute, JOBS, OWN_CUDA_OPS, requiresEmulation } from './device.js';

const root = temporaryFolder();
const ready = requiresEmulation();

/** A build folder that already holds the op library. */
function afterCpuBuild(name: string) {
  const out = join(root, name);
  const [ops, cuda] = [BINARIES.ops, BINARIES.cuda].map((file) => join(out, 'Release', file));
  mkdirSync(dirname(ops), { recursive: true });
  copyFileSync(findBinary('ops')!, ops);
  return { out, ops, cuda };
}

afterEach(() => {
  vi.unstubAllEnvs();
});

describe('the library that nvcc builds', () => {
  const hasNvcc = requires('nvcc', findNvcc());
  // The oldest and the newest register allocator, unless the environment asks for others.
  const architectures = process.env.DRAGON_ONNX_TEST_ARCHITECTURES ?? '75,120';
  let built: ReturnType<typeof afterCpuBuild>;
  let log: string;

  beforeAll(async () => {
    if (!ready || !hasNvcc) return;
    built = afterCpuBuild('nvcc');
    // The build is quiet, so a launcher keeps what each run of nvcc says.
    const [launcher, logs] = [join(root, 'launcher'), join(root, 'logs')];
    mkdirSync(logs);
    writeFileSync(launcher, `#!/bin/bash\nset -o pipefail\n"$@" 2>&1 | tee "${logs}/$$"\n`, { mode: 0o755 });
    const module = JSON.stringify(join(packageRoot(), 'custom-ops/node/compile/build-cuda.ts'));
    const script = `import(${module}).then(({ buildCuda }) => buildCuda(${JSON.stringify(built.out)}, '${JOBS}'))`;
    await execute(process.execPath, ['--import', 'tsx', '-e', script], {
      DRAGON_ONNX_CUDA_ARCHITECTURES: architectures,
      CMAKE_CUDA_COMPILER_LAUNCHER: launcher,
      CUDAFLAGS: '-Xptxas=-v --Werror=all-warnings',
    });
    log = readdirSync(logs)
      .map((file) => readFileSync(join(logs, file), 'utf8'))
      .join('');
  }, 900_000);

  it('spills no register and uses no stack', () => {
    const targets = [...log.matchAll(/Compiling entry function '\w+' for 'sm_(\d+)'/g)].map(
      (match) => match[1],
    );
    const frames = log.match(/\d+ bytes stack frame.*/g)!;
    expect(new Set(targets)).toEqual(new Set(architectures.split(',')));
    expect(frames.length).toBeGreaterThanOrEqual(targets.length);
    expect(new Set(frames)).toEqual(
      new Set(['0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads']),
    );
  });

  it('needs no CUDA library to load, and nor does the op library', async () => {
    for (const library of [built.ops, built.cuda]) {
      const needed = (await execute('ldd', [library])).stdout;
      expect(needed).toContain('libc.so');
      expect(needed).not.toMatch(/cuda|cudnn|not found/);
    }
  });

  it('is registered for the CUDA provider by RegisterCustomOps', async () => {
    const onCuda = listOps(built.ops).kernels.filter(({ provider }) => provider === 'CUDAExecutionProvider');
    expect(new Set(onCuda.map(({ name }) => name))).toEqual(new Set(OWN_CUDA_OPS));
  });

  it('agrees with the schemas of the CPU kernels, which onnxruntime still runs', async () => {
    const [node] = batchNorm.make(new Random(0), [2, 3, 4], 1, 2);
    vi.stubEnv('DRAGON_ONNX_NATIVE_DIR', dirname(built.ops));
    expectOutputsClose(await runKernel(node), await runFunction(node));
    expect(readFileSync('/proc/self/maps', 'utf8')).toContain(built.cuda);
  });
});

describe("cuDNN's headers", () => {
  const wheel = join(root, 'nvidia/cudnn');
  beforeAll(() => {
    mkdirSync(join(wheel, 'include'), { recursive: true });
    writeFileSync(join(wheel, 'include/cudnn.h'), '');
  });

  it('are found beside the library, or under CUDNN_PATH', () => {
    vi.stubEnv('CUDNN_PATH', undefined);
    vi.stubEnv('LD_LIBRARY_PATH', `${root}:${wheel}/lib/`);
    expect(findCudnnHeaders()).toBe(join(wheel, 'include'));
    vi.stubEnv('LD_LIBRARY_PATH', undefined);
    vi.stubEnv('CUDNN_PATH', wheel);
    expect(findCudnnHeaders()).toBe(join(wheel, 'include'));
  });

  it('are asked for where they are missing', () => {
    vi.stubEnv('DRAGON_ONNX_CUDA_ARCHITECTURES', 'all');
    vi.stubEnv('CUDACXX', join(root, 'no-such-nvcc'));
    vi.stubEnv('CUDNN_PATH', root);
    expect(() => buildCuda(join(root, 'headless'), '1')).toThrow(
      /pip install.*nvidia-cudnn-cu13.*CUDNN_PATH/,
    );
  });
});

describe('the op library', () => {
  it('outlives a failed CUDA build, and an older CUDA library does not', () => {
    const { out, ops, cuda } = afterCpuBuild('failed');
    writeFileSync(cuda, '');
    vi.stubEnv('DRAGON_ONNX_CUDA_ARCHITECTURES', 'all');
    vi.stubEnv('CUDACXX', join(root, 'no-such-nvcc'));
    expect(() => buildCuda(out, '1')).toThrow('cmake failed');
    expect([ops, cuda].map(existsSync)).toEqual([true, false]);
  });

  it('is built alone when no architecture is wanted', () => {
    const { out } = afterCpuBuild('none');
    vi.stubEnv('DRAGON_ONNX_CUDA_ARCHITECTURES', 'none');
    buildCuda(out, '1');
    expect(existsSync(join(out, 'cuda'))).toBe(false);
  });

  it('gets the CUDA library unasked only where there is a driver', () => {
    const { out } = afterCpuBuild('driver');
    vi.stubEnv('DRAGON_ONNX_CUDA_ARCHITECTURES', undefined);
    vi.stubEnv('CUDACXX', join(root, 'no-such-nvcc'));
    vi.stubEnv('LD_LIBRARY_PATH', out);
    if (runtimeInfo().cudaProblems.join().includes('(libcuda.so.1) is missing')) buildCuda(out, '1');
    writeFileSync(join(out, 'libcuda.so.1'), '');
    expect(() => buildCuda(out, '1')).toThrow('cmake failed');
  });

  it('registers its CPU kernels beside a damaged CUDA library, and says so', async () => {
    const { ops, cuda } = afterCpuBuild('damaged');
    writeFileSync(cuda, 'not a library');
    const { kernels, stderr } = listOps(ops);
    expect(new Set(kernels.map(({ provider }) => provider))).toEqual(new Set(['CPUExecutionProvider']));
    expect(stderr).toContain(`only the CPU kernels are registered: ${cuda}`);
  });
});
