import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterEach, expect, test, vi } from 'vitest';
import { launchedByMpi, runtimeInfo } from '../../../../custom-ops/node/index.js';
import { BINARIES } from '../../../../custom-ops/node/native/binaries.js';
import { findProgram, requires } from '../../../support/requires.js';
import { execute, program, temporaryFolder } from '../helpers.js';

requires('Open MPI', findProgram('mpirun') && runtimeInfo().processGroups.includes('mpi'));

const folder = temporaryFolder();

afterEach(() => void vi.unstubAllEnvs());

const LOOPBACK_ONLY = {
  OMPI_MCA_pml: 'ob1',
  OMPI_MCA_btl: 'self,tcp',
  OMPI_MCA_btl_tcp_if_include: 'lo',
  OMPI_MCA_oob_tcp_if_include: 'lo',
};

/** The exit status of mpirun, and each rank's line. */
async function launch(
  scenario: string,
  { ranks = 2, timeout = 60_000, flags = [] as string[], exitCode = 0 } = {},
) {
  const mpirun = ['mpirun', '--allow-run-as-root', '--oversubscribe', '-n', String(ranks), ...flags];
  const env = { ...LOOPBACK_ONLY, TIMEOUT: String(timeout), EXIT_CODE: String(exitCode) };
  const { status, stdout } = await execute([...mpirun, ...program('ranks/rank-program.ts', scenario)], env);
  return {
    status,
    lines: stdout
      .split('\n')
      .filter((line) => /^\d: /.test(line))
      .sort(),
  };
}

test("two ranks get Dragon's values, average and broadcast", async () => {
  expect(await launch('healthy')).toEqual({ status: 0, lines: ['0: ok', '1: ok'] });
});

test('a subgroup synchronises without the other ranks', async () => {
  expect(await launch('subgroups', { ranks: 3 })).toEqual({ status: 0, lines: ['0: ok', '1: ok', '2: ok'] });
});

test('other shapes are an error on every rank', async () => {
  const mismatch = expect.stringMatching(/rank 0 is at .*average_x.* 4 values, and rank 1 at .* 5 values/);
  expect((await launch('other shapes')).lines).toEqual([mismatch, mismatch]);
});

test.each([0, 1])("one rank's error reaches another that is late, with exit code %i", async (exitCode) => {
  const { status, lines } = await launch('failed run, late peer', { exitCode });
  expect(lines).toEqual([
    expect.stringMatching(/^0: .*rank 1 stopped with an error: .*int32/),
    expect.stringMatching(/^1: .*int32/),
  ]);
  expect(status).toBe(1);
});

test('a failed rank does not wait for ever for one that hangs', async () => {
  expect(await launch('failed run, hung peer', { timeout: 3000 })).toEqual({
    status: 1,
    lines: [expect.stringMatching(/^1: .*int32/)],
  });
});

test('a rank that hangs is given up', async () => {
  expect((await launch('hang', { timeout: 3000 })).lines[0]).toMatch(/^0: .*did not answer within 3 s/);
});

test('a killed rank ends the job', async () => {
  const { status, lines } = await launch('die');
  expect(status).toBe(128 + 9);
  expect(lines).not.toContain('0: ok');
});

test('a killed rank gives the other an error, where mpirun lets it live', async () => {
  const { lines } = await launch('die', { timeout: 3000, flags: ['--enable-recovery'] });
  expect(lines).toEqual([expect.stringMatching(/^0: The process group failed/)]);
});

test('MPI ends on the thread that started it', async () => {
  const witness = join(folder, 'witness.so');
  execFileSync('mpicxx', [
    '-shared',
    '-fPIC',
    '-DOMPI_SKIP_MPICXX',
    fileURLToPath(new URL('finalize_witness.cc', import.meta.url)),
    '-o',
    witness,
  ]);
  expect(await launch('barrier', { ranks: 1, flags: ['-x', `LD_PRELOAD=${witness}`] })).toEqual({
    status: 0,
    lines: ['0: finalised on the main thread', '0: ok'],
  });
});

test.each([
  { launcher: /MPICH's mpiexec.* started 2 processes/, env: { PMI_RANK: '1', PMI_SIZE: '2' } },
  { launcher: /srun started 4 processes/, env: { SLURM_PROCID: '3', SLURM_STEP_NUM_TASKS: '4' } },
])('a launcher that this MPI does not know is refused: $env', async ({ launcher, env }) => {
  const { status, stdout, stderr } = await execute(program('ranks/rank-program.ts', 'barrier'), {
    ...LOOPBACK_ONLY,
    ...env,
    TIMEOUT: '60000',
  });
  expect([status, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(launcher);
  expect(stderr).toMatch(/but MPI sees a group of 1\. Start them with/);
});

test("mpirun's count comes before that of an srun around it, and one task of srun is no launch", async () => {
  vi.stubEnv('SLURM_STEP_NUM_TASKS', '1');
  expect(launchedByMpi()).toBe(false);
  expect(await launch('barrier')).toEqual({ status: 0, lines: ['0: ok', '1: ok'] });
});

test('an MPI that does not load is not listed', () => {
  writeFileSync(join(folder, BINARIES.mpi), '');
  vi.stubEnv('DRAGON_ONNX_NATIVE_DIR', folder);
  expect(runtimeInfo()).toMatchObject({
    processGroups: ['local'],
    mpiProblem: expect.stringMatching(/^MPI does not load .*file too short.*Install Open MPI/),
  });
});
