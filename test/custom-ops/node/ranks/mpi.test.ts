import { expect, test } from 'vitest';
import { runtimeInfo } from '../../../../custom-ops/node/index.js';
import { findProgram, requires } from '../../../support/requires.js';
import { execute, program } from '../helpers.js';

requires('Open MPI', findProgram('mpirun') && runtimeInfo().processGroups.includes('mpi'));

const LOOPBACK_ONLY = {
  OMPI_MCA_pml: 'ob1',
  OMPI_MCA_btl: 'self,tcp',
  OMPI_MCA_btl_tcp_if_include: 'lo',
  OMPI_MCA_oob_tcp_if_include: 'lo',
};

/** The exit status of mpirun, and each rank's line. */
async function launch(scenario: string, { ranks = 2, timeout = 60_000, flags = [] as string[] } = {}) {
  const mpirun = ['mpirun', '--allow-run-as-root', '--oversubscribe', '-n', String(ranks), ...flags];
  const env = { ...LOOPBACK_ONLY, TIMEOUT: String(timeout) };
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

test("one rank's error reaches the other", async () => {
  expect((await launch('failed run')).lines[0]).toMatch(/^0: .*rank 1 stopped with an error: .*int32/);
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
