import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { packageVersion } from '../../cli/version.js';
import { ROOT } from '../package/user.js';
import { requires } from '../support/requires.js';

export const TARBALL = join(ROOT, 'out', `dragon-onnx-${packageVersion()}.tgz`);

export const requiresTarball = () => requires('the tarball of `npm run release`', existsSync(TARBALL));
