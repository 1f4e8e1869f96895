import { expect, it, vi } from 'vitest';
import { scratch } from './user.js';

it.runIf(process.platform === 'linux' && process.arch === 'x64')(
  'a release names each tool that it lacks, and how to get it',
  async () => {
    for (const name of ['PATH', 'DRAGON_ONNX_RELEASE_TOOLS', 'CUDNN_PATH', 'CUDACXX', 'CXX'])
      vi.stubEnv(name, scratch);
    const { missingTools } = await import('../../scripts/release/toolchains.js');
    expect(missingTools(['linux-x64', 'win32-x64', 'darwin-arm64'], true)).toEqual(
      [
        /^CMake.*install cmake/,
        /^make/,
        /^A C\+\+17 compiler.*g\+\+/,
        /^Open MPI.*libopenmpi-dev/,
        /^nvcc.*CUDA toolkit/,
        /^cuDNN.*pip install/,
        /^zig .* for win32-x64, darwin-arm64: run `pip install .*ziglang==/,
        /notices.*pip install .*onnxruntime==1\./,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
    expect(missingTools(['linux-x64'], false).join()).not.toMatch(/zig|nvcc|cuDNN/);
  },
);
