import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BINARIES, findBinary, packageRoot } from '../../../../custom-ops/node/native/binaries.js';
import { findStockLibrary } from '../../../../custom-ops/node/native/onnxruntime.js';
import { findProgram, requires } from '../../../support/requires.js';
import { execute, program, temporaryFolder } from '../helpers.js';

const folder = temporaryFolder();

requires(
  'Linux, g++ and the native build',
  process.platform === 'linux' && findProgram('g++') && findBinary('addon'),
);

test("no session is made beside the process's first, on any thread", async () => {
  const source = join(packageRoot(), 'test/custom-ops/node/safety/slow_first_session.cc');
  const flags = ['-std=c++17', '-shared', '-fPIC', '-I', join(packageRoot(), 'custom-ops/native')];
  execFileSync('g++', [...flags, source, '-o', join(folder, BINARIES.runtime), '-ldl']);
  const environment = { DRAGON_ONNX_NATIVE_DIR: folder, REAL_ONNXRUNTIME: findStockLibrary() };
  expect(await execute(program('safety/first-sessions-program.ts'), environment)).toEqual({
    status: 0,
    stdout: 'slow 4.125 4.125 4.125 4.125\n'.repeat(3),
    stderr: '',
  });
});
