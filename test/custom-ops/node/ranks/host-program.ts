// One rank on a host of hosts.ts. It reports in a file, since a host whose link is cut cannot print.
import { execFileSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { createSession, Tensor } from '../../../../custom-ops/node/index.js';
import { messageOf } from '../../../../graph/errors.js';
import { Trainer } from '../../../../training/trainer/node-trainer.js';
import { allReduceModel } from '../models.js';
import { joinOnceStarted } from './mpi-group.js';
import { batchAt, OPTIMIZER } from './wide-network.js';

export interface Settings {
  scenario: keyof typeof scenarios;
  folder: string;
  timeout: number;
  steps?: number;
  /** The step before which the last rank loses its link. */
  cutAt?: number;
}

const { scenario, folder, timeout, steps, cutAt }: Settings = JSON.parse(process.argv[2]);
const group = await joinOnceStarted(timeout);
const reportOf = (rank: number) => join(folder, `rank${rank}.json`);

const setLastLink = (state: string) =>
  group.rank === group.size - 1 && execFileSync('ip', ['link', 'set', 'eth0', state]);

/** Over all of this host's sockets, less what TCP sent again because a busy peer was slow to answer. */
function bytesSent() {
  const sockets = execFileSync('ss', ['--tcp', '--info', '--numeric'], { encoding: 'utf8' });
  const total = (counter: RegExp) =>
    [...sockets.matchAll(counter)].reduce((sum, [, n]) => sum + Number(n), 0);
  return total(/bytes_sent:(\d+)/g) - total(/bytes_retrans:(\d+)/g);
}

const scenarios = {
  /** By the number of ranks, what this one sends for a mean of 4 MiB. */
  async traffic() {
    const sent: Record<number, number> = {};
    for (let size = 2; size <= group.size; size *= 2) {
      const first = group.rank - (group.rank % size);
      const part = await group.subgroup(Array.from({ length: size }, (_, i) => first + i));
      const session = await createSession(allReduceModel(), { group: part });
      await group.barrier();
      const before = bytesSent();
      await group.barrier();
      await session.run({ x: new Tensor(new Float32Array(2 ** 20)) });
      await group.barrier();
      sent[size] = bytesSent() - before;
    }
    return { sent };
  },

  async train() {
    const checkpoint = join(folder, 'checkpoint.safetensors');
    const resume = existsSync(checkpoint) ? checkpoint : undefined;
    const trainer = await Trainer.create(join(folder, 'model.onnx'), { group, optimizer: OPTIMIZER, resume });
    const losses: number[] = [];
    for (let step = Number(trainer.metadata.get('next') ?? 0); step < steps!; step++) {
      if (step === cutAt) {
        // The other rank has all that it needs to finish the step before.
        await group.barrier();
        await setTimeout(200);
        setLastLink('down');
      }
      losses.push((await trainer.step(batchAt(step, group))).loss);
      trainer.metadata.set('next', String(step + 1));
      if (group.rank === 0) await trainer.save(checkpoint);
    }
    return { losses };
  },
};

const report = await scenarios[scenario]().catch((error) => ({ error: messageOf(error) }));
writeFileSync(reportOf(group.rank), JSON.stringify({ host: hostname(), ...report }));
if ('error' in report) {
  // The link stays down until both sides have given up.
  for (let tries = 0; tries < 100 && !existsSync(reportOf(group.size - 1 - group.rank)); tries++)
    await setTimeout(100);
  // mpirun itself would wait for a host that it cannot reach, until TCP gives up.
  setLastLink('up');
  process.exit(1);
}
await group.close();
