import { availableParallelism } from 'node:os';
import { InputError, messageOf, quote } from '../../graph/errors.js';
import { viewAsBytes } from '../../graph/tensor/tensor.js';
import type { ProcessGroup, Traffic } from '../process-group.js';
import { coresOfMpiRank, joinMpi } from './mpi.js';
import { nativeError, requireNative, type Addon, type NativeGroup } from './native/addon.js';
import { privateCopy } from './native/private-memory.js';
import { checkInteger } from './settings.js';

export type ProcessGroupOptions = {
  /** How long a rank waits for the others in any one collective, in milliseconds. Five minutes by default. */
  timeout?: number;
} & (
  | { backend: 'mpi' }
  | {
      /** The threads and sessions of this process that give the same `name`. */
      backend: 'local';
      name?: string;
      rank: number;
      size: number;
    }
);

const DEFAULT_TIMEOUT_MS = 300_000;
const MOST_LOCAL_RANKS = 1024;
const FAILURE = /The process group failed: .*/s;

/** What a rank's group and its subgroups share. */
interface Membership {
  readonly addon: Addon;
  /** In the whole group. */
  readonly rank: number;
  readonly cores: number;
  readonly handles: number[];
  lastCall: Promise<unknown>;
  closed?: { traffic: Traffic };
}

export class Rank implements ProcessGroup {
  readonly rank: number;
  readonly size: number;
  readonly handle: number;
  private readonly subgroups = new Map<string, Promise<Rank>>();

  constructor(
    { handle, rank, size }: NativeGroup,
    private readonly membership: Membership,
  ) {
    this.handle = handle;
    this.rank = rank;
    this.size = size;
    membership.handles.push(handle);
  }

  barrier(): Promise<void> {
    return this.inTurn((addon) => addon.barrier(this.handle));
  }

  async broadcast(data: ArrayBufferView, root: number = 0): Promise<void> {
    if (!ArrayBuffer.isView(data)) throw new InputError('broadcast takes a typed array.');
    checkInteger('root', root, 0, this.size - 1);
    return this.inTurn(async (addon) => {
      const copy = privateCopy(data, 'The array to broadcast');
      await addon.broadcast(this.handle, copy, root);
      if (this.rank === root || copy.length === 0) return;
      if (data.byteLength < copy.length)
        throw new InputError('The buffer was transferred or shrunk during the broadcast.');
      viewAsBytes(data).set(copy);
    });
  }

  async allReduce(values: readonly number[]): Promise<number[]> {
    const mine = Float64Array.from(values);
    const all = new Float64Array(this.size * mine.length);
    await this.inTurn((addon) => addon.allGather(this.handle, mine, all));
    const sums = new Array<number>(mine.length).fill(0);
    all.forEach((value, i) => (sums[i % sums.length] += value));
    return sums;
  }

  async subgroup(ranks: readonly number[]): Promise<Rank> {
    const members = [...new Set(ranks)].sort((a, b) => a - b);
    const known = members.every((rank) => Number.isInteger(rank) && rank >= 0 && rank < this.size);
    if (!known || !members.includes(this.rank)) {
      throw new InputError(
        `ranks [${ranks}] must include this rank, ${this.rank}, and lie within the group of ${this.size}.`,
      );
    }
    if (members.length === this.size) return this;
    const key = members.join();
    const make = async (addon: Addon): Promise<Rank> =>
      new Rank(await addon.subgroup(this.handle, members), this.membership);
    if (!this.subgroups.has(key)) this.subgroups.set(key, this.inTurn(make));
    return this.subgroups.get(key)!;
  }

  traffic(): Traffic {
    return this.membership.closed?.traffic ?? this.membership.addon.traffic(this.handle);
  }

  close(): Promise<void> {
    return this.afterLastCall(() => {
      const { addon, handles, closed } = this.membership;
      if (closed || this.handle !== handles[0]) return;
      this.membership.closed = { traffic: this.traffic() };
      handles.forEach((handle) => addon.leaveGroup(handle));
    });
  }

  /** This rank's share of the machine. More would spin against the other ranks' threads. */
  fairThreadCount(): number {
    return Math.max(1, Math.floor(this.membership.cores));
  }

  /**
   * Runs this rank's collective work one piece at a time, in the order asked. A failure breaks the group: a rank
   * that carried on would pair its next step with the others' current one.
   */
  inTurn<T>(work: (addon: Addon) => Promise<T>): Promise<T> {
    return this.afterLastCall(async () => {
      const { addon, rank, closed } = this.membership;
      if (closed) throw new InputError('The process group is closed.');
      try {
        return await work(addon);
      } catch (error) {
        addon.abortGroup(
          this.handle,
          `rank ${rank} stopped with an error: ${messageOf(error).replace(/\.\s*$/, '')}`,
        );
        // onnxruntime puts its own words, and the node's name, in front of the cause.
        throw nativeError(FAILURE.exec(messageOf(error))?.[0] ?? error);
      }
    });
  }

  private afterLastCall<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.membership.lastCall.then(work);
    this.membership.lastCall = result.catch(() => {});
    return result;
  }
}

function join(addon: Addon, options: ProcessGroupOptions): NativeGroup | Promise<NativeGroup> {
  const timeout = checkInteger('timeout (in milliseconds)', options.timeout ?? DEFAULT_TIMEOUT_MS, 1);
  if (options.backend === 'mpi') return joinMpi(addon, timeout);
  const size = checkInteger('size', options.size, 1, MOST_LOCAL_RANKS);
  const rank = checkInteger('rank', options.rank, 0, size - 1);
  return addon.joinLocal(String(options.name ?? 'default'), rank, size, timeout);
}

/** Joins a group as one of its ranks. A local group does not wait for the other ranks; an MPI group does. */
export async function createProcessGroup(options: ProcessGroupOptions): Promise<ProcessGroup> {
  const backend: unknown = options?.backend;
  if (backend !== 'mpi' && backend !== 'local') {
    throw new InputError(`backend must be 'local' or 'mpi', not ${quote(String(backend))}.`);
  }
  const { addon } = requireNative('A process group');
  try {
    const group = await join(addon, options);
    const cores = backend === 'mpi' ? coresOfMpiRank() : availableParallelism() / group.size;
    return new Rank(group, { addon, rank: group.rank, cores, handles: [], lastCall: Promise.resolve() });
  } catch (error) {
    throw nativeError(error);
  }
}
