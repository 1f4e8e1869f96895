// The addon's side of `device: 'cuda'`, against fake_cuda.cc. No GPU takes part.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { createSession, runtimeInfo, Tensor } from '../../../custom-ops/node/index.js';
import { requireNative } from '../../../custom-ops/node/native/addon.js';
import { BINARIES, findBinary, packageRoot } from '../../../custom-ops/node/native/binaries.js';
import { cudaProblems } from '../../../custom-ops/node/native/cuda.js';
import { Trainer } from '../../../training/trainer/node-trainer.js';
import { findProgram, requires } from '../../support/requires.js';
import { runOnce } from '../../support/run.js';
import { INDEX_CASES } from '../lowering/bad-indices.js';
import { temporaryFolder } from './helpers.js';
import { FLOAT, rawModel, unaryModel, value } from './models.js';
import { wideNetwork } from './ranks/wide-network.js';

const folder = temporaryFolder();
const fake = join(folder, 'libcuda.so.1');
const provider = join(folder, 'libonnxruntime_providers_cuda.so');
const kernels = join(folder, BINARIES.cuda);
const cudnn = join(folder, 'libcudnn.so.9');
const model = unaryModel('Neg');

vi.mock('../../../custom-ops/node/native/onnxruntime.js', async (original) => {
  const real = await original<typeof import('../../../custom-ops/node/native/onnxruntime.js')>();
  process.env.REAL_ONNXRUNTIME = real.findRuntimeLibrary();
  return { ...real, findRuntimeLibrary: () => fake };
});

const ready = requires(
  'Linux, g++ and the native build',
  process.platform === 'linux' && findProgram('g++') && findBinary('addon'),
);

beforeAll(() => {
  if (!ready) return;
  const source = join(packageRoot(), 'test/custom-ops/node/fake_cuda.cc');
  const flags = ['-std=c++17', '-shared', '-fPIC', '-Wl,-soname,libcuda.so.1'];
  execFileSync('g++', [...flags, '-I', join(packageRoot(), 'custom-ops/native'), source, '-o', fake, '-ldl']);
  execFileSync('g++', ['-shared', '-Wl,-soname,libcudnn.so.9', '-xc++', '/dev/null', '-o', cudnn]);
  process.env.FAKE_CUDNN = cudnn;
  copyFileSync(findBinary('ops')!, join(folder, BINARIES.ops));
  symlinkSync(findBinary('addon')!, join(folder, BINARIES.addon));
  process.env.DRAGON_ONNX_NATIVE_DIR = folder;
});

beforeEach(() => {
  vi.stubEnv('FAKE_DRIVER_STATUS', '0');
  writeFileSync(provider, '');
  symlinkSync(fake, kernels);
});

afterEach(() => {
  vi.unstubAllEnvs();
  [provider, kernels].forEach((file) => rmSync(file, { force: true }));
});

describe('the error', () => {
  const refusal = (options = {}) =>
    createSession(model, { device: 'cuda', ...options }).then(() => '', String);

  test.each([
    [
      'provider',
      () => rmSync(provider),
      /^InputError: Cannot use device 'cuda'. onnxruntime's CUDA provider is missing.*cuda12`.$/,
    ],
    ['kernels', () => rmSync(kernels), /'cuda'. Our CUDA kernels are not built.*nvcc/],
    ['GPU', () => vi.stubEnv('FAKE_DRIVER_STATUS', '100'), /'cuda'. The NVIDIA driver sees no GPU/],
    ['working driver', () => vi.stubEnv('FAKE_DRIVER_STATUS', '803'), /does not start \(CUDA error 803\)/],
  ])('names the missing %s', async (_, remove, message) => {
    remove();
    expect(await refusal()).toMatch(message);
    expect(runtimeInfo().devices).not.toContain('cuda');
  });

  test('names a missing driver, beside whatever else is missing', () => {
    const native = {
      addon: { probeCudaDriver: () => undefined, probeLibrary() {} },
      runtimeLibrary: '/none/libonnxruntime.so',
    };
    expect(cudaProblems(native as never)).toEqual([
      expect.stringMatching(/CUDA provider is missing/),
      expect.stringMatching(/NVIDIA driver \(libcuda.so.1\) is missing/),
    ]);
  });

  test('names kernels that do not load', async () => {
    const other = join(folder, 'other');
    mkdirSync(other);
    symlinkSync(join(folder, BINARIES.ops), join(other, BINARIES.ops));
    writeFileSync(join(other, BINARIES.cuda), '');
    vi.stubEnv('DRAGON_ONNX_NATIVE_DIR', other);
    expect(await refusal()).toMatch(/libdragon_onnx_cuda.so: file too short/);
  });

  test('names a GPU that does not exist, and a provider that does not load', async () => {
    expect(await refusal({ deviceId: 1 })).toMatch(/no GPU 1/);
    vi.stubEnv('FAKE_PROVIDER_ERROR', 'libcublasLt.so.13: cannot open shared object file');
    expect(await refusal()).toMatch(/CUDA provider does not load.*libcublasLt.so.13.*CUDA 13/);
    expect(runtimeInfo().devices).not.toContain('cuda');
  });

  test('names cuDNN, which the provider would miss only at its first convolution', () => {
    const native = requireNative('This test');
    const probeLibrary = (name: string) =>
      native.addon.probeLibrary(name.replace('libcudnn', 'libabsent-cudnn'));
    expect(cudaProblems({ ...native, addon: { ...native.addon, probeLibrary } })).toEqual([
      expect.stringMatching(/does not load \(libabsent-cudnn.so.9: cannot open.*cuDNN 9 on LD_LIBRARY_PATH/),
    ]);
  });
});

describe('TF32', () => {
  test.each([
    [undefined, '0'],
    [true, '1'],
  ])('with allowTf32 %s is %s, in sessions and in the Trainer', async (allowTf32, expected) => {
    await (await createSession(model, { device: 'cuda', allowTf32 })).release();
    expect(process.env.FAKE_PROVIDER_use_tf32).toBe(expected);
    delete process.env.FAKE_PROVIDER_use_tf32;
    await (await Trainer.create(wideNetwork({ normalised: false }), { device: 'cuda', allowTf32 })).release();
    expect(process.env.FAKE_PROVIDER_use_tf32).toBe(expected);
  });

  test('takes only a boolean', () =>
    expect(createSession(model, { device: 'cuda', allowTf32: 'no' as never })).rejects.toThrow(
      /allowTf32 must be/,
    ));
});

test("a session guards its labels, which the provider's kernels do not check", async () => {
  const { model, bad } = INDEX_CASES.find(({ name }) => name === 'SoftmaxCrossEntropyLoss')!;
  const { y } = await runOnce(createSession(model, { device: 'cuda' }), bad[1]);
  expect(y.data[0]).toBeNaN();
});

describe('outputs that stay on the device', () => {
  const pair = rawModel({
    input: [value('x', FLOAT, ['N'])],
    node: [
      { opType: 'Neg', input: ['x'], output: ['state'] },
      { opType: 'ReduceSum', input: ['x'], output: ['sum'] },
    ],
    output: [value('state'), value('sum')],
  });
  const start = () =>
    createSession(pair, { device: 'cuda', preferredOutputLocation: { state: 'gpu-buffer' } });

  test('feed the next run, and outlive the session', async () => {
    expect(runtimeInfo().devices).toContain('cuda');
    const session = await start();
    const first = await session.run({ x: new Tensor('float32', [1, 2]) });
    expect([first.state.location, first.sum.location]).toEqual(['gpu-buffer', 'cpu']);
    const sum = new Tensor('float32', [0]);
    const second = session.run({ x: first.state }, { state: null, sum });
    first.state.dispose();
    const { state } = await second;
    await session.release();
    expect([sum.data, await state.getData()]).toEqual([Float32Array.of(-3), Float32Array.of(1, 2)]);
  });

  test('may be empty', async () => {
    const { state } = await (await start()).run({ x: new Tensor('float32', []) });
    expect(await state.getData(true)).toEqual(new Float32Array());
  });
});
