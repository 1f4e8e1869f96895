import { InputError, messageOf } from '../../graph/errors.js';
import type { Peers } from '../process-group.js';

/** The ranks that train together, joined by whatever transport the caller has. */
export interface WebProcessGroup {
  readonly rank: number;
  readonly size: number;
  /** The elementwise sum of `values` over all ranks. It may overwrite `values` and return nothing. */
  allReduce(values: Float32Array): Promise<Float32Array | void>;
  /** How many milliseconds one all-reduce may take; five minutes by default. */
  readonly timeout?: number;
}

const DEFAULT_TIMEOUT = 300_000;
const LONGEST_TIMER = 2 ** 31 - 1;

/** Undefined for a single rank. */
export function peersOf(group: WebProcessGroup | undefined): Peers | undefined {
  if (group == null) return undefined;
  const { rank, size, timeout = DEFAULT_TIMEOUT } = group;
  if (!Number.isInteger(rank) || !Number.isInteger(size) || rank < 0 || rank >= size) {
    throw new InputError(`A group needs whole numbers with 0 <= rank < size, not rank ${rank} of ${size}.`);
  }
  if (size === 1) return undefined;
  if (typeof group.allReduce !== 'function') {
    throw new InputError(
      `A group of ${size} ranks cannot synchronise without allReduce, an async function that sums a Float32Array over them.`,
    );
  }
  if (!(timeout > 0)) throw new InputError(`A group's timeout must be above 0 milliseconds, not ${timeout}.`);

  let failure: Error | undefined;
  async function sum(values: Float32Array): Promise<Float32Array> {
    // After one failure the ranks are out of step, and later sums would pair the wrong tensors.
    if (failure) throw failure;
    try {
      const sums = (await withTimeout(group!.allReduce(values), timeout)) ?? values;
      if (sums.length !== values.length) {
        throw new Error(
          `it gave ${sums.length} values for ${values.length}. Do all ranks run the same model?`,
        );
      }
      return sums instanceof Float32Array ? sums : Float32Array.from(sums);
    } catch (cause) {
      failure = new Error(`The all-reduce failed on rank ${rank} of ${size}: ${messageOf(cause)}`, { cause });
      throw failure;
    }
  }
  return { rank, size, sum };
}

async function withTimeout<T>(work: Promise<T>, timeout: number): Promise<T> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const expired = new Promise<never>((_, reject) => {
    const error = new Error(
      `no answer within the group's timeout of ${timeout} ms. A rank has died or hangs.`,
    );
    timer = setTimeout(reject, Math.min(timeout, LONGEST_TIMER), error);
  });
  try {
    return await Promise.race([work, expired]);
  } finally {
    clearTimeout(timer);
  }
}
