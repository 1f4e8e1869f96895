// Builds the op library, the addon and, where MPI is installed, its transport.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { packageRoot } from '../native/binaries.js';
import { runQuietly, runWithProgress } from './run-tool.js';

export interface CpuBuild {
  out: string;
  jobs: string;
  /** A CMake target. All by default. */
  target?: string;
  /** CMake variables, as NAME=VALUE. */
  define: string[];
}

const SOURCES = join(packageRoot(), 'custom-ops', 'native');

export function packageFolder(name: string): string {
  return dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));
}

/** Puts them in `<out>/Release`. */
export function buildCpu({ out, jobs, target, define }: CpuBuild): void {
  const cache = join(out, 'CMakeCache.txt');
  // CMake refuses a cache that was made before the package moved.
  if (existsSync(cache) && !readFileSync(cache, 'utf8').includes(`=${SOURCES}\n`)) rmSync(cache);
  if (!existsSync(cache))
    console.warn('dragon-onnx: compiling the native kernels. The first time, this takes a minute or two.');
  runQuietly([
    ...['cmake', '-S', SOURCES, '-B', out],
    `-DNODE_API_DIR=${packageFolder('node-api-headers')}`,
    `-DNODE_ADDON_API_DIR=${packageFolder('node-addon-api')}`,
    ...define.map((setting) => `-D${setting}`),
  ]);
  runWithProgress(['cmake', '--build', out, '--parallel', jobs, ...(target ? ['--target', target] : [])]);
}
