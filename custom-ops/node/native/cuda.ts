// Whether CUDA can be used, and tensors that stay on the GPU.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { InputError } from '../../../graph/errors.js';
import { bytesOf, zeros } from '../../../graph/tensor/tensor.js';
import { CONVOLUTION_GRADIENT_OPS, stepOpsOf, type StepOps } from '../../definitions/step/index.js';
import { UPDATE_OPS } from '../../definitions/step/updates.js';
import { cudaLimit } from '../platform/advice.js';
import {
  failureOf,
  loadNative,
  requireNative,
  type Addon,
  type Handle,
  type Native,
  type Unavailable,
} from './addon.js';
import { BINARIES, findBinary, howToBuild } from './binaries.js';
import { findStockLibrary, hasCudaProvider, type Ort } from './onnxruntime.js';

/** Everything else in a step is the provider's. */
export const CUDA_STEP_OPS: StepOps = stepOpsOf([...CONVOLUTION_GRADIENT_OPS, ...UPDATE_OPS]);

const CUDA_ERROR_NO_DEVICE = 100;

/** The provider opens it only when a kernel needs it, and would fail at the first convolution. */
const CUDNN = 'libcudnn.so.9';

/** The types that `Tensor.fromGpuBuffer` takes and that we can download. */
const DEVICE_TYPES = ['float32', 'float16', 'int32', 'int64', 'uint32', 'uint8', 'bool'] as const;
type DeviceType = (typeof DEVICE_TYPES)[number];

function driverProblem(addon: Addon, deviceId: number): string | undefined {
  const driver = addon.probeCudaDriver();
  if (!driver) {
    return (
      'The NVIDIA driver (libcuda.so.1) is missing, so no GPU can be seen: install it from ' +
      'https://www.nvidia.com/drivers, or start your container with `--gpus all`.'
    );
  }
  const { status, devices } = driver;
  if (status !== 0 && status !== CUDA_ERROR_NO_DEVICE) {
    return `The NVIDIA driver does not start (CUDA error ${status}): check \`nvidia-smi\`, then reinstall it.`;
  }
  if (devices === 0) return 'The NVIDIA driver sees no GPU: check `nvidia-smi` and CUDA_VISIBLE_DEVICES.';
  return deviceId < devices ? undefined : `There is no GPU ${deviceId}: deviceId must be below ${devices}.`;
}

/** The op library looks only beside itself. */
export function findCudaKernels(): string | undefined {
  const path = join(dirname(findBinary('ops')!), BINARIES.cuda);
  return existsSync(path) ? path : undefined;
}

function hasProvider(runtimeLibrary: string): boolean {
  return [runtimeLibrary, findStockLibrary()].some(hasCudaProvider);
}

/** The provider links the driver, so without one there is nothing to try. */
function providerProblem(
  { addon, runtimeLibrary }: Native,
  deviceId: number,
  hasDriver: boolean,
): string | undefined {
  if (!hasProvider(runtimeLibrary)) {
    return (
      "onnxruntime's CUDA provider is missing: install onnxruntime-node and run " +
      '`node node_modules/onnxruntime-node/script/install.js --onnxruntime-node-install=cuda12`.'
    );
  }
  if (!hasDriver) return undefined;
  const failure =
    failureOf(() => addon.probeCudaProvider(deviceId)) ?? failureOf(() => addon.probeLibrary(CUDNN));
  return (
    failure &&
    `onnxruntime's CUDA provider does not load (${failure}): it needs a driver for CUDA 13 (580 or later), ` +
      'and the CUDA 13 runtime, cuBLAS, cuRAND and cuDNN 9 on LD_LIBRARY_PATH.'
  );
}

/** The op library only warns when they do not load, and our ops would then run on the CPU. */
function kernelProblem(addon: Addon): string | undefined {
  const kernels = findCudaKernels();
  const failure = kernels && failureOf(() => addon.probeLibrary(kernels));
  if (kernels && !failure) return undefined;
  const state = kernels ? `do not load (${failure})` : 'are not built';
  return `Our CUDA kernels ${state}: install the CUDA toolkit (nvcc) and cuDNN's headers, then ${howToBuild()}.`;
}

/** Everything that stands between this machine and `device: 'cuda'`, each with its remedy. */
export function cudaProblems(native: Native | Unavailable, deviceId: number = 0): string[] {
  const limit = cudaLimit();
  if ('reason' in native) return [limit ?? native.reason];
  // A provider that the user has built overrules that.
  if (limit && !hasProvider(native.runtimeLibrary)) return [limit];
  const driver = driverProblem(native.addon, deviceId);
  return [providerProblem(native, deviceId, !driver), driver, kernelProblem(native.addon)].filter(
    (problem) => problem !== undefined,
  );
}

export function requireCuda(deviceId: number): void {
  const problems = cudaProblems(cudaLimit() ? loadNative() : requireNative("device 'cuda'"), deviceId);
  if (problems.length > 0) throw new InputError(`Cannot use device 'cuda'. ${problems.join(' ')}`);
}

/** For each output, whether `preferredOutputLocation` keeps it on the GPU. */
export function outputsOnDevice(
  outputs: readonly InferenceSession.ValueMetadata[],
  inputNames: readonly string[],
  preferred: InferenceSession.SessionOptions['preferredOutputLocation'],
): boolean[] {
  return outputs.map(
    (output) =>
      (typeof preferred === 'string' ? preferred : preferred?.[output.name]) === 'gpu-buffer' &&
      output.isTensor &&
      DEVICE_TYPES.includes(output.type as DeviceType) &&
      // An input passed straight through stays wherever it was fed.
      !inputNames.includes(output.name),
  );
}

/** Stands where a tensor of onnxruntime-web has its GPUBuffer. */
export class DeviceBuffer {
  constructor(readonly handle: Handle) {}
}

export function deviceTensor(
  ort: Ort,
  addon: Addon,
  type: Tensor.Type,
  dims: number[],
  handle: Handle,
): Tensor {
  const dataType = type as DeviceType;
  return ort.Tensor.fromGpuBuffer(new DeviceBuffer(handle) as never, {
    dataType,
    dims,
    download: async () => {
      const host = zeros(dataType, dims);
      await addon.download(handle, bytesOf(host), findCudaKernels()!);
      return new ort.Tensor(dataType, host.data, dims).data as never;
    },
    dispose: () => addon.release(handle),
  });
}
