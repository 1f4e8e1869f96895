import { randomUUID } from 'node:crypto';
import { createProcessGroup, launchedByMpi, type ProcessGroup } from '../../custom-ops/node/index.js';
import { InputError } from '../../graph/errors.js';
import { range } from '../../graph/shapes/dims.js';
import { PeerError } from '../../training/ranks.js';
import type { TrainFlags } from './settings.js';

/** The ranks that this process trains as. Their sessions run on threads of their own, and share the data. */
async function joinGroups({
  workers = 1,
  timeout: seconds,
}: TrainFlags): Promise<(ProcessGroup | undefined)[]> {
  const timeout = seconds * 1000;
  if (launchedByMpi()) {
    if (workers > 1) throw new InputError('Under mpirun each process is one worker. Leave out --workers.');
    return [await createProcessGroup({ backend: 'mpi', timeout })];
  }
  if (workers === 1) return [undefined];
  const shared = { backend: 'local', name: randomUUID(), size: workers, timeout } as const;
  return Promise.all(range(0, workers).map((rank) => createProcessGroup({ ...shared, rank })));
}

export function rankOnMachine(group?: ProcessGroup): number {
  if (!launchedByMpi()) return group?.rank ?? 0;
  return Number(process.env.OMPI_COMM_WORLD_LOCAL_RANK ?? process.env.SLURM_LOCALID ?? 0);
}

/** Runs `train` as each rank of this process, and gives the first one's result. */
export async function onEachRank<T>(
  flags: TrainFlags,
  train: (group?: ProcessGroup) => Promise<T>,
): Promise<T> {
  const failures: unknown[] = [];
  const ranks = (await joinGroups(flags)).map(async (group) => {
    try {
      return await train(group);
    } catch (error) {
      failures.push(error);
      return undefined;
    } finally {
      // Leaving wakes the ranks that wait for this one.
      await group?.close();
    }
  });
  const [result] = await Promise.all(ranks);
  if (failures.length > 0) throw failures.find((error) => !(error instanceof PeerError)) ?? failures[0];
  return result!;
}
