import { afterEach, describe, expect, test, vi } from 'vitest';
import { expectClose } from '../../support/compare.js';
import { runOnce } from '../../support/run.js';
import { execute, program, temporaryFolder } from './helpers.js';
import { smoothL1 } from './models.js';

const BINARIES = '../../../custom-ops/node/native/binaries.js';
const RUNTIME = '../../../custom-ops/node/native/onnxruntime.js';

const machines = [
  ['nothing built', BINARIES, { findBinary: () => undefined }, 'stock', /not built.*C\+\+17 compiler/],
  [
    'a binary that does not load',
    BINARIES,
    { findBinary: () => '/none.node' },
    'stock',
    /do not load.*none\.node/s,
  ],
  [
    'no onnxruntime-node',
    RUNTIME,
    { findRuntimeLibrary: () => undefined, loadStock: () => undefined },
    'wasm',
    /WebAssembly.*npm install onnxruntime-node/,
  ],
] as const;

/** A fresh copy of the backend, which sees `replaced` in place of what is on this machine. */
async function backendWith(module: string, replaced: object) {
  vi.resetModules();
  vi.doMock(module, async (original) => ({ ...(await original<object>()), ...replaced }));
  return import('../../../custom-ops/node/index.js');
}

afterEach(() => {
  [BINARIES, RUNTIME].forEach((module) => vi.doUnmock(module));
  vi.restoreAllMocks();
});

describe.each(machines)('with %s', (_, module, replaced, backend, notice) => {
  test('models still run, and one notice tells the way to the fast path', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const { createSession, runtimeInfo } = await backendWith(module, replaced);
    for (let i = 0; i < 2; i++) {
      expectClose((await runOnce(createSession(smoothL1.model), smoothL1.inputs)).loss, smoothL1.loss);
    }
    expect(warn.mock.calls).toEqual([[expect.stringMatching(notice)]]);
    expect(runtimeInfo()).toMatchObject({ backend, processGroups: [] });
  });

  test('CUDA and process groups are errors', async () => {
    const { createProcessGroup, createSession } = await backendWith(module, replaced);
    await expect(createSession(smoothL1.model, { device: 'cuda' })).rejects.toThrow(
      /needs the native backend/,
    );
    await expect(createProcessGroup({ backend: 'local', rank: 0, size: 2 })).rejects.toThrow(
      /needs the native backend/,
    );
  });
});

describe('the build, without CMake', () => {
  const build = program('../../../custom-ops/node/compile/build.ts', '--out', temporaryFolder());

  test.each([
    [[], 0],
    [['--strict'], 1],
  ])('says so, and with %j exits with %i', async (flags, status) => {
    const result = await execute([...build, ...flags], { PATH: '' });
    expect(result).toMatchObject({ status, stderr: expect.stringMatching(/not built.*stock onnxruntime/s) });
  });
});
