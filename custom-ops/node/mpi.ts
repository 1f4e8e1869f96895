// Whether MPI can be used, and what its launcher says of this process.
import { availableParallelism, cpus } from 'node:os';
import { isMainThread } from 'node:worker_threads';
import { InputError } from '../../graph/errors.js';
import { failureOf, type Addon, type NativeGroup } from './native/addon.js';
import { findBinary } from './native/binaries.js';
import { howToGetMpi } from './platform/advice.js';

/** Where each launcher puts its number of processes. srun comes last, since it may only have started the others. */
const LAUNCHERS = {
  OMPI_COMM_WORLD_SIZE: "Open MPI's mpirun",
  PMI_SIZE: "A PMI launcher, such as MPICH's mpiexec or srun,",
  SLURM_STEP_NUM_TASKS: 'srun',
};

function findLaunch(): { variable: string; launcher: string; size: number } | undefined {
  return Object.entries(LAUNCHERS)
    .map(([variable, launcher]) => ({ variable, launcher, size: Number(process.env[variable]) }))
    .find(({ size }) => size >= 1);
}

/** Whether mpirun, mpiexec or srun started this process. */
export function launchedByMpi(): boolean {
  const speaksMpi = ['OMPI_COMM_WORLD_SIZE', 'PMIX_RANK', 'PMI_RANK'].some((name) => name in process.env);
  return speaksMpi || (findLaunch()?.size ?? 1) > 1;
}

/** mpirun may or may not have bound this process to its share already. */
export function coresOfMpiRank(): number {
  return Math.min(
    availableParallelism(),
    cpus().length / (Number(process.env.OMPI_COMM_WORLD_LOCAL_SIZE) || 1),
  );
}

/** What keeps this process from joining an MPI group, with its remedy. */
export function mpiProblem(addon: Addon): string | undefined {
  const library = findBinary('mpi');
  if (!library) return `MPI support is not built. ${howToGetMpi()}`;
  const failure = failureOf(() => addon.probeMpi(library));
  return failure && `MPI does not load (${failure}). ${howToGetMpi()}`;
}

/** An MPI that does not know its launcher makes each process a group of one, and all would write rank 0's files. */
function checkAgainstLaunch(addon: Addon, { handle, size }: NativeGroup): void {
  const launch = findLaunch();
  if (!launch || launch.size === size) return;
  addon.leaveGroup(handle);
  throw new InputError(
    `${launch.launcher} started ${launch.size} processes (${launch.variable}), but MPI sees a group of ${size}. ` +
      'Start them with the mpirun of the MPI that dragon-onnx was built with, or with `srun --mpi=pmix`. ' +
      'For runs that are meant to be apart, start each by itself.',
  );
}

let exitsMpi = false;

export async function joinMpi(addon: Addon, timeout: number): Promise<NativeGroup> {
  if (!isMainThread) throw new InputError('An MPI group belongs to the main thread. Create it there.');
  const problem = mpiProblem(addon);
  if (problem) throw new InputError(problem);
  const library = findBinary('mpi')!;
  // MPI cannot start twice, so it ends with the process.
  if (!exitsMpi) process.once('exit', (code) => addon.exitMpi(library, code === 0));
  exitsMpi = true;
  const group = await addon.joinMpi(library, timeout);
  checkAgainstLaunch(addon, group);
  return group;
}
