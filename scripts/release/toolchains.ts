// What a release needs, and how to get what is missing.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { findCudnnHeaders, findNvcc, NO_CUDNN_HEADERS } from '../../custom-ops/node/compile/build-cuda.js';
import { platformName } from '../../custom-ops/node/native/binaries.js';
import { ort } from '../../custom-ops/node/native/onnxruntime.js';
import { findOnnxruntimeNotices, RELEASE_TOOLS } from '../licenses.js';
import { ZIG_VERSION } from './zig.js';

/** Built by the machine's own compiler, as `npm run build` does. */
export const HOST = 'linux-x64';

/** Undefined where it does not run. */
function outputOf(program: string, argument: string): string | undefined {
  const { status, stdout } = spawnSync(program, [argument], { encoding: 'utf8' });
  return status === 0 ? stdout.trim() : undefined;
}

/** PyPI's package calls its command python-zig. */
export function findZig(): string | undefined {
  const candidates = [join(RELEASE_TOOLS, 'ziglang', 'zig'), 'zig', 'python-zig'];
  return candidates.find((zig) => outputOf(zig, 'version') === ZIG_VERSION);
}

/** A sentence for each thing that is lacking. */
export function missingTools(platforms: string[], withCuda: boolean): string[] {
  if (platformName() !== HOST) return ['A release is made on Linux x86-64. Use WSL or a container.'];
  const pip = (requirement: string): string =>
    `run \`pip install --no-deps --upgrade --target "${RELEASE_TOOLS}" ${requirement}\``;
  const [hasHost, crossed] = [platforms.includes(HOST), platforms.filter((platform) => platform !== HOST)];
  const runtime = ort.env.versions.common;
  const problems = [
    !outputOf('cmake', '--version') && 'CMake is missing: on Debian, install cmake',
    !outputOf('make', '--version') && 'make is missing: on Debian, install make',
    hasHost &&
      !outputOf(process.env.CXX ?? 'c++', '--version') &&
      `A C++17 compiler is missing, for ${HOST}: on Debian, install g++`,
    hasHost &&
      !outputOf('mpicxx', '--version') &&
      `Open MPI is missing, for ${HOST}: on Debian, install libopenmpi-dev and openmpi-bin`,
    hasHost &&
      withCuda &&
      !outputOf(findNvcc() ?? 'nvcc', '--version') &&
      'nvcc is missing, for the CUDA kernels: install the CUDA toolkit from https://developer.nvidia.com/cuda-downloads, ' +
        'and set CUDA_HOME. It needs no GPU',
    hasHost && withCuda && !findCudnnHeaders() && NO_CUDNN_HEADERS,
    crossed.length > 0 &&
      !findZig() &&
      `zig ${ZIG_VERSION} is missing, for ${crossed.join(', ')}: ${pip(`ziglang==${ZIG_VERSION}`)}`,
    !findOnnxruntimeNotices(runtime) &&
      `onnxruntime's third-party notices are missing: ${pip(`onnxruntime==${runtime}`)}`,
  ];
  return problems.flatMap((problem) => (problem ? `${problem}.` : []));
}
