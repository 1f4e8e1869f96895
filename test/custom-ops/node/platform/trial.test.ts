import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { BINARIES, findBinary } from '../../../../custom-ops/node/native/binaries.js';
import { useCli } from '../../../support/cli.js';
import { requires } from '../../../support/requires.js';
import { requiresKernels } from '../../kernels/run.js';
import { temporaryFolder } from '../helpers.js';

requiresKernels();

/** `info`, with an op library of these bytes. */
function withLibrary(bytes: (whole: Buffer) => Buffer) {
  const folder = temporaryFolder();
  const trials = join(folder, 'trials');
  const { json } = useCli({
    DRAGON_ONNX_TRIAL: 'on',
    DRAGON_ONNX_NATIVE_DIR: folder,
    DRAGON_ONNX_CACHE: folder,
  });
  return {
    put: (change = bytes) =>
      writeFileSync(join(folder, BINARIES.ops), change(readFileSync(findBinary('ops')!))),
    info: () => json('info'),
    verdicts: () => (
      mkdirSync(trials, { recursive: true }),
      readdirSync(trials).map((name) => join(trials, name))
    ),
  };
}

describe('sound binaries', () => {
  const { put, info, verdicts } = withLibrary((whole) => whole);

  it('give the known values, and are tried once', async () => {
    put();
    const first = await info();
    expect([first.backend, first.notice]).toEqual(['native', undefined]);
    const written = verdicts().map((path) => statSync(path).mtimeMs);
    expect(written).toHaveLength(1);
    expect((await info()).backend).toBe('native');
    expect(verdicts().map((path) => statSync(path).mtimeMs)).toEqual(written);
  });
});

describe('a library that ends its process', () => {
  requires('Linux', process.platform === 'linux');
  // The loader maps pages that lie past the file's end, and touches them.
  const { put, info, verdicts } = withLibrary((whole) => whole.subarray(0, 100_000));

  it('ends only the child, and that is remembered for those bytes alone', async () => {
    put();
    const { backend, notice } = await info();
    expect(backend).toBe('stock');
    expect(notice).toMatch(/failed their trial in a child process \(it ended with SIG(BUS|SEGV)\)/);
    const [verdict] = verdicts();
    expect(notice).toContain(verdict);
    writeFileSync(verdict, '{ "version": 1, "failure": "as remembered" }');
    expect((await info()).notice).toContain('(as remembered)');

    // One that the loader refuses is not remembered.
    put(() => Buffer.from('not a library'));
    expect((await info()).notice).toMatch(/^The native kernels do not load/);
    expect(verdicts()).toEqual([verdict]);
  });
});
