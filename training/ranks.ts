import type { ProcessGroup } from '../custom-ops/process-group.js';
import { InputError } from '../graph/errors.js';

/** What the Trainer asks of a process group outside its sessions. */
export type Peers = Pick<ProcessGroup, 'rank' | 'size' | 'allReduce'> & {
  /** Overwrites `bytes` with rank 0's. */
  broadcast(bytes: Uint8Array): Promise<void>;
};

export const ALONE: Peers = {
  rank: 0,
  size: 1,
  allReduce: async (values) => [...values],
  broadcast: async () => {},
};

/** Runs `work` on every rank. If it fails on one, it fails on all, and none is left waiting. */
export async function onAllRanks<T>(peers: Peers, work: () => T | Promise<T>): Promise<T> {
  const [outcome] = await Promise.allSettled([Promise.resolve().then(work)]);
  const flags = Array.from({ length: peers.size }, (_, rank) =>
    Number(rank === peers.rank && outcome.status === 'rejected'),
  );
  const [verdict] = await Promise.allSettled([peers.allReduce(flags)]);
  if (outcome.status === 'rejected') throw outcome.reason;
  if (verdict.status === 'rejected') throw verdict.reason;
  const failed = verdict.value.findIndex(Boolean);
  if (failed >= 0) throw new PeerError(`Rank ${failed} failed; its own error says why.`);
  return outcome.value;
}

/** The fault lies with another rank. */
export class PeerError extends InputError {}

/** Rank 0's bytes, on every rank. */
export async function shareBytes(peers: Peers, makeOnRoot: () => Uint8Array): Promise<Uint8Array> {
  const own = peers.rank === 0 ? makeOnRoot() : undefined;
  const length = Float64Array.of(own?.length ?? 0);
  await peers.broadcast(new Uint8Array(length.buffer));
  const bytes = own ?? new Uint8Array(length[0]);
  await peers.broadcast(bytes);
  return bytes;
}

/** For a group that can only sum float32. A broadcast is then a sum with zeros, 16 bits to a number so that it is exact. */
export function peersFromSum(
  rank: number,
  size: number,
  sum: (values: Float32Array) => Promise<Float32Array>,
): Peers {
  return {
    rank,
    size,
    allReduce: async (values) => [...(await sum(Float32Array.from(values)))],
    async broadcast(bytes) {
      const pairs = new Uint16Array(Math.ceil(bytes.length / 2));
      if (rank === 0) new Uint8Array(pairs.buffer).set(bytes);
      pairs.set(await sum(new Float32Array(pairs)));
      bytes.set(new Uint8Array(pairs.buffer, 0, bytes.length));
    },
  };
}
