import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../custom-ops/node/native/binaries.js';

export function packageVersion(): string {
  return (JSON.parse(readFileSync(join(packageRoot(), 'package.json'), 'utf8')) as { version: string })
    .version;
}
