/** What one rank has put into collectives: those of sessions, of subgroups and of the calls below. */
export interface Traffic {
  collectives: number;
  bytes: number;
}

/**
 * One rank's end of a group that trains together. Every rank must make the same calls, and run the same
 * sessions, in the same order. After any failure the group stays broken, and every call rejects with the cause.
 */
export interface ProcessGroup {
  readonly rank: number;
  readonly size: number;
  /** Resolves once every rank has called it. */
  barrier(): Promise<void>;
  /** Overwrites `data` with that of the rank `root`, 0 by default. */
  broadcast(data: ArrayBufferView, root?: number): Promise<void>;
  /** The sums over all ranks, the same on each. For a few numbers: gradients go through the AllReduce op. */
  allReduce(values: readonly number[]): Promise<number[]>;
  /** The group of just these ranks, numbered from 0 in rising order. Only its members call this. */
  subgroup(ranks: readonly number[]): Promise<ProcessGroup>;
  traffic(): Traffic;
  /** Leaves the group and its subgroups, after the calls already made. On a subgroup it only waits for them. */
  close(): Promise<void>;
}

/** The other ranks, as a collective kernel of the web backend sees them. */
export interface Peers {
  readonly rank: number;
  readonly size: number;
  /** The elementwise sum over all ranks. */
  sum(values: Float32Array): Promise<Float32Array>;
}
