// Only the cross builds of a release, one compiler at a time. CI runs them beside the tests, and `release` then finds them done.
import { join } from 'node:path';
import { packageRoot } from '../../custom-ops/node/native/binaries.js';
import { findZig, missingTools } from './toolchains.js';
import { CROSS_TARGETS, crossBuild } from './zig.js';

const platforms = Object.keys(CROSS_TARGETS);
const missing = missingTools(platforms, false);
if (missing.length > 0) throw new Error(missing.join('\n'));
for (const platform of platforms)
  crossBuild(findZig()!, platform, join(packageRoot(), 'build', platform), '1');
