// Builds the CUDA library where there is a driver, or it is asked for. It is a CMake project of its own.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { machine } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { BINARIES, packageRoot } from '../native/binaries.js';
import { hasNvidiaDriver } from '../native/driver.js';
import { runQuietly, runWithProgress } from './run-tool.js';

const SOURCES = join(packageRoot(), 'custom-ops', 'native', 'cuda');

export function findNvcc(): string | undefined {
  const { CUDACXX, CUDA_HOME, CUDA_PATH, PATH = '' } = process.env;
  if (process.platform !== 'linux') return undefined;
  if (CUDACXX) return CUDACXX;
  const binOf = (toolkit?: string): string => (toolkit ? join(toolkit, 'bin') : '');
  return [binOf(CUDA_HOME), binOf(CUDA_PATH), ...PATH.split(delimiter), binOf('/usr/local/cuda')]
    .filter(Boolean)
    .map((folder) => join(folder, 'nvcc'))
    .find(existsSync);
}

export const NO_CUDNN_HEADERS =
  "cuDNN's headers are missing: run `pip install --target cuda 'nvidia-cudnn-cu13~=9.0'`, and set CUDNN_PATH to " +
  'the folder cuda/nvidia/cudnn that it makes';

/** The folder with cudnn.h. NVIDIA's wheels and archives have it beside the folder of the library. */
export function findCudnnHeaders(nvcc: string | undefined = findNvcc()): string | undefined {
  const { CUDNN_PATH, LD_LIBRARY_PATH = '' } = process.env;
  const holdsHeaders = (folder: string): boolean => existsSync(join(folder, 'cudnn.h'));
  if (CUDNN_PATH) return [resolve(CUDNN_PATH, 'include')].find(holdsHeaders);
  const neighbours = [...LD_LIBRARY_PATH.split(delimiter), nvcc ? dirname(nvcc) : ''].filter(Boolean);
  return [
    ...neighbours.map((folder) => resolve(folder, '..', 'include')),
    '/usr/include',
    `/usr/include/${machine()}-linux-gnu`,
  ].find(holdsHeaders);
}

/** CMake cannot carry a build over to other sources or another compiler. */
function canResume(project: string, nvcc: string): boolean {
  const path = join(project, 'CMakeCache.txt');
  const cache = existsSync(path) ? readFileSync(path, 'utf8') : '';
  return [SOURCES, nvcc].every((value) => cache.includes(`=${value}\n`));
}

/** Puts the library in `<out>/Release`, beside the op library. Throws where it is wanted and cannot be built. */
export function buildCuda(
  out: string,
  jobs: string,
  architectures: string = process.env.DRAGON_ONNX_CUDA_ARCHITECTURES || (hasNvidiaDriver() ? 'all' : 'none'),
): void {
  const [project, libraries] = [join(out, 'cuda'), join(out, 'Release')];
  // The op library loads whatever lies beside it, so one from older sources must not outlive this call.
  rmSync(join(libraries, BINARIES.cuda), { force: true });
  if (architectures === 'none') return;
  const nvcc = findNvcc();
  if (!nvcc) throw new Error('nvcc is not installed');
  const cudnn = findCudnnHeaders(nvcc);
  if (!cudnn) throw new Error(NO_CUDNN_HEADERS);
  if (!canResume(project, nvcc)) {
    console.warn(
      'dragon-onnx: compiling the CUDA kernels, which takes minutes. DRAGON_ONNX_CUDA_ARCHITECTURES=none skips this.',
    );
    rmSync(project, { recursive: true, force: true });
  }
  runQuietly([
    ...['cmake', '-S', SOURCES, '-B', project],
    `-DCMAKE_CUDA_COMPILER=${nvcc}`,
    `-DCUDNN_INCLUDE_DIR=${cudnn}`,
    `-DCMAKE_LIBRARY_OUTPUT_DIRECTORY=${libraries}`,
    `-DDRAGON_ONNX_CUDA_ARCHITECTURES=${architectures}`,
  ]);
  runWithProgress(['cmake', '--build', project, '--parallel', jobs]);
}
