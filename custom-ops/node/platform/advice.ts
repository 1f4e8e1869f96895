// What to tell a user who lacks something, so that it works on their platform.
import { cpus } from 'node:os';
import { familySync, MUSL } from 'detect-libc';
import { howToBuild, platformName } from '../native/binaries.js';

const IN_A_CONTAINER = 'a Linux container with glibc, such as the image node:22-slim';

/** Where neither building nor installing anything gives the native kernels: why, and what does. */
export function platformLimit(): string | undefined {
  if (process.platform === 'linux' && familySync() === MUSL) {
    return `onnxruntime and our kernels need glibc, and this Linux has musl, as Alpine does. To get them, use ${IN_A_CONTAINER}.`;
  }
  switch (platformName()) {
    case 'linux-x64':
    case 'linux-arm64':
    case 'darwin-arm64':
    case 'win32-x64':
      return undefined;
    case 'darwin-x64':
      return cpus()[0]?.model.includes('Apple')
        ? 'This Node is for Intel Macs, and runs under Rosetta. To get the native kernels, install the arm64 Node, then this package again.'
        : `onnxruntime-node has no binary for Intel Macs. To get the native kernels, use ${IN_A_CONTAINER}.`;
    case 'win32-arm64':
      return 'There are no native kernels for Windows on Arm. To get them, use Node in WSL.';
    default:
      return `onnxruntime-node has no binary for ${platformName()}. The native kernels need a 64-bit Node on Linux, Windows or Apple silicon.`;
  }
}

export function howToGetKernels(): string {
  const release = 'install the tarball that `npm run release` makes on Linux';
  const tools =
    process.platform === 'darwin'
      ? 'a C++17 compiler (`xcode-select --install`) and CMake (`brew install cmake`)'
      : 'CMake and a C++17 compiler';
  if (process.platform === 'win32') return platformLimit() ?? `To get them, ${release} or in WSL.`;
  return platformLimit() ?? `To get them, install ${tools}, then ${howToBuild()}. Or ${release}.`;
}

/** For binaries that are there, and do not work. */
export function howToReplaceKernels(): string {
  return process.platform === 'win32' ? 'Node in WSL takes the kernels for Linux.' : howToGetKernels();
}

export function howToLoadKernels(): string {
  const needs =
    process.platform === 'win32'
      ? "onnxruntime needs Microsoft's Visual C++ runtime: run `winget install Microsoft.VCRedist.2015+.x64`. "
      : '';
  return needs + howToReplaceKernels();
}

export function howToGetRuntime(): string {
  return (
    platformLimit() ??
    'onnxruntime-node is not installed. To get the native kernels, run ' +
      '`npm install onnxruntime-node --onnxruntime-node-install=skip`.'
  );
}

/** Where nothing that can be installed gives `device: 'cuda'`: why, and what uses the GPU instead. */
export function cudaLimit(): string | undefined {
  const webGpu = "run `npm install webgpu` and take device 'webgpu'";
  if (process.platform === 'darwin') return `Macs have no CUDA. To use the GPU, ${webGpu}.`;
  if (process.platform === 'win32') return `Our CUDA kernels are for Linux. Use Node in WSL 2, or ${webGpu}.`;
  if (platformName() === 'linux-x64') return undefined;
  return `onnxruntime-node has no CUDA provider for ${platformName()}. To use the GPU, ${webGpu}.`;
}

export function howToGetMpi(): string {
  const workers = 'On one machine, `--workers` and local groups need no MPI.';
  if (process.platform === 'win32') return `On Windows, MPI needs Node in WSL. ${workers}`;
  const packages =
    process.platform === 'darwin'
      ? '`brew install open-mpi cmake`'
      : 'on Debian: libopenmpi-dev and openmpi-bin';
  return `Install Open MPI (${packages}), then ${howToBuild()}.`;
}
