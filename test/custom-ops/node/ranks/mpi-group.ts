import { createProcessGroup, createSession } from '../../../../custom-ops/node/index.js';
import { allReduceModel } from '../models.js';

/** Starts MPI and onnxruntime first: on a busy machine they take longer than a test's short timeout. */
export async function joinOnceStarted(timeout: number) {
  const patient = await createProcessGroup({ backend: 'mpi' });
  await (await createSession(allReduceModel(), { group: patient })).release();
  await patient.barrier();
  await patient.close();
  return createProcessGroup({ backend: 'mpi', timeout });
}
