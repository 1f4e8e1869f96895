// One rank of a scenario: under mpirun, or on a worker thread. It reports one line.
import { deepStrictEqual } from 'node:assert';
import { isMainThread, parentPort, workerData } from 'node:worker_threads';
import {
  createProcessGroup,
  createSession,
  launchedByMpi,
  Tensor,
  type ProcessGroup,
} from '../../../../custom-ops/node/index.js';
import { messageOf } from '../../../../graph/errors.js';
import { allReduceModel } from '../models.js';
import { joinOnceStarted } from './mpi-group.js';
import { matchRecordedRank } from './recorded-ranks.js';

const report = (line: string) => (isMainThread ? console.log(line) : parentPort!.postMessage(line));
const pause = (milliseconds: number) =>
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);

async function average(group: ProcessGroup, size: number) {
  const session = await createSession(allReduceModel(), { group, logSeverityLevel: 4 });
  const x = new Tensor(new Float32Array(size).map((_, i) => (i % 1000) + 2 * group.rank));
  return (await session.run({ x })).x_mean.data as Float32Array;
}

const scenarios: Record<string, (group: ProcessGroup) => Promise<unknown>> = {
  async healthy(group) {
    await matchRecordedRank(group, group.rank);
    deepStrictEqual(group.traffic().collectives, 2);
    deepStrictEqual(await group.allReduce([group.rank + 0.5, 1]), [2, 2]);
    // Several of the MPI transport's chunks.
    const mean = await average(group, 5_000_001);
    deepStrictEqual(
      mean.findIndex((value, i) => value !== (i % 1000) + 1),
      -1,
    );
    const data = new Float32Array(mean.length).fill(group.rank + 1);
    await group.broadcast(data, 1);
    deepStrictEqual(
      data.findIndex((value) => value !== 2),
      -1,
    );
  },
  barrier: (group) => group.barrier(),
  async subgroups(group) {
    if (group.rank !== 1) await matchRecordedRank(group, group.rank / 2, [0, 2]);
    await group.barrier();
  },
  'other shapes': (group) => average(group, 4 + group.rank),
  async 'failed run'(group) {
    if (group.rank === 0) return average(group, 4);
    const session = await createSession(allReduceModel(), { group });
    return session.run({ x: new Tensor('int32', [1]) });
  },
  async 'failed run, late peer'(group) {
    // Longer than the two seconds that mpirun leaves the other ranks once one has exited.
    if (group.rank === 0) pause(3000);
    process.exitCode = Number(process.env.EXIT_CODE);
    await scenarios['failed run'](group);
  },
  async 'failed run, hung peer'(group) {
    if (group.rank === 0) pause(Infinity);
    await scenarios['failed run'](group);
  },
  async hang(group) {
    if (group.rank === 1) pause(Number(process.env.TIMEOUT) * 2);
    await average(group, 4);
  },
  async die(group) {
    await average(group, 4);
    if (group.rank === 1) process.kill(process.pid, 'SIGKILL');
    await average(group, 4);
  },
  async 'wait for ever'(group) {
    const waiting = (await group.subgroup([1, 2])).barrier();
    report('waiting');
    await waiting;
  },
};

const group = await (launchedByMpi()
  ? joinOnceStarted(Number(process.env.TIMEOUT))
  : createProcessGroup(workerData.group));
const outcome = await scenarios[isMainThread ? process.argv[2] : workerData.scenario](group).then(
  () => 'ok',
  messageOf,
);
report(`${group.rank}: ${outcome}`);
await group.close();
