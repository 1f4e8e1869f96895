// Puts this platform's binaries where a packed release keeps them.
import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { BINARIES, packageRoot } from '../custom-ops/node/native/binaries.js';
import { findStockLibrary, ort } from '../custom-ops/node/native/onnxruntime.js';
import { onnxruntimeLicense } from './licenses.js';

const built = join(packageRoot(), 'build', 'Release');
const staged = join(packageRoot(), 'prebuilds', `${process.platform}-${process.arch}`);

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

/** On Linux, onnxruntime-node's install script downloads, and npm drops the package where that fails. */
function stageRuntime(library: string): void {
  const renamed = withSoname(readFileSync(library), basename(library), BINARIES.runtime);
  writeFileSync(join(staged, BINARIES.runtime), renamed);
  writeFileSync(join(staged, 'LICENSE.onnxruntime'), onnxruntimeLicense(ort.env.versions.common));
}

rmSync(staged, { recursive: true, force: true });
mkdirSync(staged, { recursive: true });
for (const name of Object.values(BINARIES).filter((binary) => existsSync(join(built, binary)))) {
  copyFileSync(join(built, name), join(staged, name));
}
const runtime = findStockLibrary();
if (runtime && process.platform === 'linux') stageRuntime(runtime);
