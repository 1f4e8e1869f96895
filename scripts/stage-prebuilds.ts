// Copies the native binaries to where a packed release keeps those of this platform.
import { copyFileSync, existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { BINARIES, packageRoot } from '../custom-ops/node/native/binaries.js';

const built = join(packageRoot(), 'build', 'Release');
const staged = join(packageRoot(), 'prebuilds', `${process.platform}-${process.arch}`);

rmSync(staged, { recursive: true, force: true });
mkdirSync(staged, { recursive: true });
for (const name of Object.values(BINARIES).filter((binary) => existsSync(join(built, binary)))) {
  copyFileSync(join(built, name), join(staged, name));
}
