// Builds the op library and the addon. A failure only warns, since the package runs without them.
import { Command } from 'commander';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';
import { messageOf } from '../../../graph/errors.js';
import { packageRoot } from '../native/binaries.js';
import { buildCuda } from './build-cuda.js';
import { runQuietly, runWithProgress } from './run-tool.js';

interface BuildOptions {
  out: string;
  target?: string;
  jobs: string;
  define: string[];
  strict?: boolean;
}

interface CMake {
  getConfigureCommand(): Promise<string[]>;
  getBuildCommand(): Promise<string[]>;
}

const SOURCES = join(packageRoot(), 'custom-ops', 'native');

/** CMake refuses a cache that was made before the package moved. */
function dropMovedCache(out: string): void {
  const cache = join(out, 'CMakeCache.txt');
  if (existsSync(cache) && !readFileSync(cache, 'utf8').includes(`=${SOURCES}\n`)) rmSync(cache);
}

async function build({ out, target, jobs, define }: BuildOptions): Promise<void> {
  const cmakeJs = createRequire(import.meta.url)('cmake-js') as { CMake: new (options: object) => CMake };
  const cmake = new cmakeJs.CMake({
    directory: SOURCES,
    out,
    target,
    parallel: jobs,
    // Takes the headers from the node-api-headers package, so nothing is downloaded.
    isNodeApi: true,
    noLog: true,
    cMakeOptions: Object.fromEntries(define.map((setting) => setting.split(/=(.*)/s))),
  });
  dropMovedCache(out);
  if (!existsSync(join(out, 'CMakeCache.txt')))
    console.warn('dragon-onnx: compiling the native kernels. The first time, this takes a minute or two.');
  runQuietly([...(await cmake.getConfigureCommand()), '-B', out]);
  runWithProgress(await cmake.getBuildCommand());
}

function tryCuda({ out, jobs }: BuildOptions): void {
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
  .opts<BuildOptions>();

try {
  await build(options);
  if (!options.target) tryCuda(options);
} catch (error) {
  console.warn(
    `dragon-onnx: the native kernels were not built (${messageOf(error)}). ` +
      'They need CMake and a C++17 compiler. Without them, models run on stock onnxruntime, more slowly.',
  );
  if (options.strict) process.exitCode = 1;
}
