import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, it } from 'vitest';
import { expectToWork, install, LINUX, REGISTRY_ONLY, ROOT } from './user.js';

it('without onnxruntime-node, a git URL at the last commit gives the native kernels', () => {
  const folder = install('git', `git+${pathToFileURL(ROOT)}`, REGISTRY_ONLY);
  expect(existsSync(join(folder, 'node_modules/onnxruntime-node'))).toBe(false);
  expectToWork(folder, LINUX ? 'native' : 'wasm');
});
