// Where the CUDA kernels run: in the emulation, or with DRAGON_ONNX_TEST_DEVICE=cuda on a real GPU.
import { execFile } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect } from 'vitest';
import { CUDA_RULES, lowerForGpu } from '../../../custom-ops/lowering/index.js';
import { findCudnnHeaders } from '../../../custom-ops/node/compile/build-cuda.js';
import { createSession, type SessionOptions } from '../../../custom-ops/node/index.js';
import { findBinary, packageRoot } from '../../../custom-ops/node/native/binaries.js';
import { CUDA_STEP_OPS, requireCuda } from '../../../custom-ops/node/native/cuda.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import type { Tensors } from '../../support/cases.js';
import { findPythonPackage } from '../../support/python.js';
import { findProgram, requires } from '../../support/requires.js';
import { runOnce } from '../../support/run.js';
import type { KernelCase } from '../kernels/cases.js';
import { modelOfCase, requiresKernels } from '../kernels/run.js';

export const ON_GPU = process.env.DRAGON_ONNX_TEST_DEVICE === 'cuda';
export const DEVICE = ON_GPU ? 'cuda' : 'cpu';

export const OWN_CUDA_OPS = [
  ...'SmoothL1Loss SigmoidFocalLoss SoftmaxFocalLoss CTCLoss DropBlock2d RoiPool SyncBatchNorm'
    .split(' ')
    .flatMap((name) => [name, `${name}Grad`]),
  ...['AllReduce', 'AllReduceStart', 'AllReduceWait'],
  ...Array.from(CUDA_STEP_OPS, (key) => key.split('::')[1]),
];

// The judges' environment has NVIDIA's wheel.
if (!findCudnnHeaders()) process.env.CUDNN_PATH ??= findPythonPackage('nvidia/cudnn') ?? '';

export const JOBS = process.env.CMAKE_BUILD_PARALLEL_LEVEL ?? `${availableParallelism()}`;

/** Builds are kept between runs. */
const BUILDS = join(packageRoot(), 'node_modules', '.cache', 'dragon-onnx');

const SANITIZED = Boolean(process.env.EMULATION_SANITIZED);

export const execute = (program: string, args: string[], env = {}) =>
  promisify(execFile)(program, args, { env: { ...process.env, ...env }, maxBuffer: 2 ** 28 });

const emulationFolder = (sanitized: boolean) => join(BUILDS, sanitized ? 'cuda-sanitized' : 'cuda-emulated');

export async function buildEmulation(sanitized: boolean): Promise<void> {
  const folder = emulationFolder(sanitized);
  mkdirSync(folder, { recursive: true });
  // Test files run side by side.
  const cmake = (...args: string[]) => execute('flock', [folder, 'cmake', ...args]);
  await cmake(
    '-S',
    join(packageRoot(), 'test/custom-ops/cuda/emulation'),
    '-B',
    folder,
    `-DSANITIZE=${sanitized}`,
    `-DCUDNN_INCLUDE_DIR=${findCudnnHeaders()}`,
  );
  await cmake('--build', folder, '--parallel', JOBS);
}

export const requiresEmulation = () =>
  requiresKernels() &&
  requires('Linux and CMake', process.platform === 'linux' && findProgram('cmake')) &&
  requires("cuDNN's headers", findCudnnHeaders());

/** Call at the top of a test file. */
export function useDevice(): void {
  if (ON_GPU) beforeAll(() => requireCuda(0));
  else if (requiresEmulation() && !SANITIZED) beforeAll(() => buildEmulation(false));
}

/** As in emulation/settings.h. A real GPU ignores them. */
export interface Settings {
  reversed?: boolean;
  maySynchronize?: boolean;
  removedBarrier?: string;
  allowTf32?: boolean;
  cudnnFault?: 'absent' | 'no algorithm' | 'only atomic' | 'declines late' | 'fails';
}

/** Sessions that `action` makes on DEVICE have the CUDA kernels. */
export async function onDevice<T>(action: () => Promise<T>, settings: Settings = {}): Promise<T> {
  if (ON_GPU) return action();
  const variables = Object.entries({
    DRAGON_ONNX_NATIVE_DIR: join(emulationFolder(SANITIZED), 'Release'),
    EMULATION_REVERSED: settings.reversed,
    EMULATION_MAY_SYNCHRONIZE: settings.maySynchronize,
    EMULATION_REMOVED_BARRIER: settings.removedBarrier,
    EMULATION_ALLOW_TF32: settings.allowTf32,
    EMULATION_CUDNN_FAULT: settings.cudnnFault,
  }).map(([name, value]) => ({ name, value, before: process.env[name] }));
  const assign = (name: string, value: unknown) =>
    value ? (process.env[name] = `${value}`) : delete process.env[name];
  for (const { name, value } of variables) assign(name, value);
  try {
    // Where the emulation is missing, the CPU kernels would be found in its place.
    expect(findBinary('ops')).toContain(emulationFolder(SANITIZED));
    return await action();
  } finally {
    for (const { name, before } of variables) assign(name, before);
  }
}

/** The model as a session on 'cuda' hands it to the provider. */
export function asOnCuda(model: Uint8Array): Uint8Array {
  const lowered = lowerForGpu(readModel(model), CUDA_RULES);
  return lowered ? writeModel(lowered) : model;
}

export const deviceSession = (model: Uint8Array, options: SessionOptions = {}) =>
  createSession(ON_GPU ? model : asOnCuda(model), {
    device: DEVICE,
    intraOpNumThreads: 1,
    logSeverityLevel: 4,
    ...options,
  });

export const runModel = (model: Uint8Array, inputs: Tensors, settings?: Settings) =>
  onDevice(() => runOnce(deviceSession(model), inputs), settings);

export const runNode = (node: KernelCase, settings?: Settings) =>
  runModel(modelOfCase(node), node.inputs, settings);
