// Makes one tarball with the binaries of every platform.
import { Command, Option } from 'commander';
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';
import { buildCpu } from '../../custom-ops/node/compile/build-cpu.js';
import { buildCuda } from '../../custom-ops/node/compile/build-cuda.js';
import { runWithProgress } from '../../custom-ops/node/compile/run-tool.js';
import { packageRoot } from '../../custom-ops/node/native/binaries.js';
import { messageOf } from '../../graph/errors.js';
import { stagePrebuilds } from '../prebuilds.js';
import { findZig, HOST, missingTools } from './toolchains.js';
import { CROSS_TARGETS, crossBuild, zigLicenses } from './zig.js';

interface ReleaseOptions {
  platforms: string[];
  cudaArchitectures: string;
  jobs: string;
  out: string;
}

const PLATFORMS = [HOST, ...Object.keys(CROSS_TARGETS)];
const ROOT = packageRoot();
const BUILD = join(ROOT, 'build');
/** Packed apart from the clone, whose `prepare` script would build again and stage only the host's binaries. */
const PACKAGE = join(BUILD, 'package');

function stageSources(): void {
  // The compiler leaves the output of deleted sources behind.
  for (const folder of [PACKAGE, join(ROOT, 'dist')]) rmSync(folder, { recursive: true, force: true });
  runWithProgress(['npm', '--prefix', ROOT, 'run', '--silent', 'build:dist']);
  const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const folders = (manifest.files as string[])
    .filter((entry) => entry !== 'prebuilds')
    .map((entry) => entry.replace(/\/\*.*/, ''));
  for (const path of ['README.md', 'LICENSE', ...folders].filter((entry) => existsSync(join(ROOT, entry))))
    cpSync(join(ROOT, path), join(PACKAGE, path), { recursive: true });
  delete manifest.scripts.prepare;
  writeFileSync(join(PACKAGE, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
}

function stagePlatform(platform: string, { cudaArchitectures, jobs }: ReleaseOptions): void {
  console.warn(`dragon-onnx: building for ${platform}.`);
  if (platform === HOST) {
    buildCpu({ out: BUILD, jobs, define: ['CMAKE_BUILD_TYPE=Release', 'DRAGON_ONNX_MPI=ON'] });
    buildCuda(BUILD, jobs, cudaArchitectures);
    return stagePrebuilds(platform, join(BUILD, 'Release'), PACKAGE);
  }
  const [zig, out] = [findZig()!, join(BUILD, platform)];
  crossBuild(zig, platform, out, jobs);
  stagePrebuilds(platform, join(out, 'Release'), PACKAGE, zigLicenses(zig, platform));
}

function release(options: ReleaseOptions): void {
  const { platforms, cudaArchitectures, out } = options;
  const missing = missingTools(platforms, cudaArchitectures !== 'none');
  if (missing.length > 0) {
    const wayOut = 'Or leave a part out, with --platforms or --cuda-architectures none.';
    throw new Error(`it needs more tools.\n${missing.map((line) => `- ${line}\n`).join('')}${wayOut}`);
  }
  stageSources();
  for (const platform of platforms) stagePlatform(platform, options);
  mkdirSync(out, { recursive: true });
  const pack = ['pack', '--json', '--pack-destination', out];
  const [{ filename, size }] = JSON.parse(execFileSync('npm', pack, { cwd: PACKAGE, encoding: 'utf8' }));
  console.log(`${join(out, filename)}: ${(size / 1e6).toFixed(1)} MB, for ${platforms.join(', ')}`);
}

const options = new Command('release')
  .addOption(
    new Option('--platforms <names...>', 'whose binaries to include').choices(PLATFORMS).default(PLATFORMS),
  )
  .option('--cuda-architectures <list>', 'as in 80,90, or none', 'all')
  .option('--jobs <count>', 'compilers to run at once', String(availableParallelism()))
  .option('--out <folder>', 'where to put the tarball', (folder) => resolve(folder), join(ROOT, 'out'))
  .parse()
  .opts<ReleaseOptions>();

try {
  release(options);
} catch (error) {
  console.error(`dragon-onnx: no release was made, since ${messageOf(error)}`);
  process.exitCode = 1;
}
