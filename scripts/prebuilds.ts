// Lays out one platform's binaries as a package keeps them, with the notices of what they hold.
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { packageFolder } from '../custom-ops/node/compile/build-cpu.js';
import { findNvcc } from '../custom-ops/node/compile/build-cuda.js';
import { binariesOf, platformName } from '../custom-ops/node/native/binaries.js';
import { findStockLibrary } from '../custom-ops/node/native/onnxruntime.js';
import { joinLicenses, packageLicense } from './licenses.js';

/**
 * The loader hands out a library by its soname to whoever asks next. Under its own, our copy would be given to
 * an onnxruntime-node of another version, which would then fail to load.
 */
function withSoname(library: Buffer, from: string, to: string): Buffer {
  const entry = `\0${from}\0`;
  const offset = library.indexOf(entry);
  if (offset < 0 || to.length > from.length) throw new Error(`The soname ${from} cannot become ${to}.`);
  library.write(`\0${to}`.padEnd(entry.length, '\0'), offset);
  return library;
}

/** A toolkit from NVIDIA's installer has it at its root, and one from PyPI beside the package's record. */
function cudaLicense(): string {
  const nvcc = findNvcc() ?? '';
  const toolkit = existsSync(nvcc) ? dirname(dirname(realpathSync(nvcc))) : '';
  const records = [join(toolkit, 'dist-info'), join(toolkit, '..', '..')]
    .filter(existsSync)
    .flatMap((folder) => readdirSync(folder).map((name) => join(folder, name, 'licenses', 'License.txt')))
    .filter((path) => path.includes('nvidia_cuda_runtime'));
  const file = [join(toolkit, 'EULA.txt'), ...records].find(existsSync);
  const terms = file ? readFileSync(file, 'utf8') : 'Its terms: https://docs.nvidia.com/cuda/eula/\n';
  return `NVIDIA CUDA Runtime\n\n${terms}`;
}

/** From the folder `built` into `<root>/prebuilds/<platform>`. `licenses` are those of the compiler's libraries. */
export function stagePrebuilds(platform: string, built: string, root: string, licenses: string[] = []): void {
  const [staged, names] = [join(root, 'prebuilds', platform), binariesOf(platform)];
  rmSync(staged, { recursive: true, force: true });
  mkdirSync(staged, { recursive: true });
  const present = Object.values(names).filter((name) => existsSync(join(built, name)));
  for (const name of present) copyFileSync(join(built, name), join(staged, name));

  const packages = ['node-addon-api', 'node-api-headers'];
  // On Linux x86-64, onnxruntime-node's install script downloads, and npm drops the package where that fails.
  const runtime = platform === platformName() && process.platform === 'linux' && findStockLibrary();
  if (runtime) {
    writeFileSync(
      join(staged, names.runtime),
      withSoname(readFileSync(runtime), basename(runtime), names.runtime),
    );
    packages.push('onnxruntime-node');
  }
  const notices = [
    ...packages.map((name) => packageLicense(packageFolder(name))),
    ...(present.includes(names.cuda) ? [cudaLicense()] : []),
    ...licenses,
  ];
  writeFileSync(join(staged, 'LICENSES.txt'), joinLicenses(notices));
}
