// The program that builds the native libraries. A failure only warns, since the package runs without them.
import { Command } from 'commander';
import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';
import { messageOf } from '../../../graph/errors.js';
import { packageRoot } from '../native/binaries.js';
import { howToGetKernels } from '../platform/advice.js';
import { buildCpu, type CpuBuild } from './build-cpu.js';
import { buildCuda } from './build-cuda.js';

function tryCuda({ out, jobs }: CpuBuild): void {
  try {
    buildCuda(out, jobs);
  } catch (error) {
    console.warn(
      `dragon-onnx: the CUDA kernels were not built (${messageOf(error)}). The CPU kernels are unaffected.`,
    );
  }
}

const options = new Command('build')
  .option('--out <folder>', 'where to build', (folder) => resolve(folder), join(packageRoot(), 'build'))
  .option('--target <name>', 'build only this CMake target')
  .option('--jobs <count>', 'compilers to run at once', String(availableParallelism()))
  .option('-D, --define <NAME=VALUE...>', 'CMake variables', [])
  .option('--strict', 'exit with an error when the build fails')
  .parse()
  .opts<CpuBuild & { strict?: boolean }>();

try {
  // CMake would take Visual C++, which lacks the vector types that the kernels are written in.
  if (process.platform === 'win32') throw new Error('those for Windows are compiled on Linux');
  buildCpu(options);
  if (!options.target) tryCuda(options);
} catch (error) {
  console.warn(
    `dragon-onnx: the native kernels were not built (${messageOf(error)}). ` +
      `Without them, models run on stock onnxruntime or WebAssembly, more slowly. ${howToGetKernels()}`,
  );
  if (options.strict) process.exitCode = 1;
}
