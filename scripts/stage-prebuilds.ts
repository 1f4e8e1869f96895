// Gives `npm pack`, and an install from a git URL, this platform's binaries.
import { join } from 'node:path';
import { packageRoot, platformName } from '../custom-ops/node/native/binaries.js';
import { stagePrebuilds } from './prebuilds.js';

stagePrebuilds(platformName(), join(packageRoot(), 'build', 'Release'), packageRoot());
