import type { TensorData } from '../graph/tensor/tensor.js';
import { randomStream, shuffled, type Random } from './random.js';

/** Which samples to load. */
export interface BatchRequest {
  indices: readonly number[];
  /** The whole batch, of which other ranks load the rest. */
  whole: readonly number[];
  /** In training: the numbers that vary one sample. */
  randomFor?(index: number): Random;
}

/** Makes a model's feeds from a dataset. */
export interface Loader {
  length: number;
  /** What was guessed on the way, for the user to see. */
  notes: readonly string[];
  load(request: BatchRequest): Promise<Record<string, TensorData>>;
}

/** Which samples each batch takes. It depends on nothing else, so a resumed run reads on where it stopped. */
export interface Order {
  samples: number;
  /** Over all ranks. */
  batchSize: number;
  seed: number;
}

/** The samples that do not fill a last batch sit that epoch out. */
export function batchesPerEpoch({ samples, batchSize }: Order): number {
  return Math.floor(samples / batchSize);
}

const BATCHES_AHEAD = 2;

/** Gives what `load` does for each number in turn, having started on the next few below `end`. */
export function readingAhead<T>(
  load: (index: number) => Promise<T>,
  end: number,
): (index: number) => Promise<T> {
  const pending = new Map<number, Promise<T>>();
  let latest = -1;
  function readOn(): void {
    for (let next = latest + 1; next < Math.min(latest + 1 + BATCHES_AHEAD, end); next++) {
      if (pending.has(next)) continue;
      pending.set(next, load(next));
      // A failure is met when its turn comes.
      pending.get(next)!.catch(() => {});
    }
  }
  return (index) => {
    const result = pending.get(index) ?? load(index);
    pending.delete(index);
    latest = index;
    // By then the caller has set its session going, and this thread is free.
    setTimeout(readOn);
    return result;
  };
}

/** One rank's share of each batch of a run. A sample is varied in the same way whichever rank has it. */
export function trainingBatches(
  loader: Loader,
  order: Order,
  { rank, size }: { rank: number; size: number },
  end: number,
): (batch: number) => ReturnType<Loader['load']> {
  const { samples, batchSize, seed } = order;
  const [first, last] = [rank, rank + 1].map((ranks) => Math.ceil((batchSize * ranks) / size));
  let shuffle: { epoch: number; indices: Uint32Array } | undefined;
  return readingAhead((batch) => {
    const epoch = Math.floor(batch / batchesPerEpoch(order));
    if (shuffle?.epoch !== epoch) shuffle = { epoch, indices: shuffled(samples, seed, epoch) };
    const start = (batch % batchesPerEpoch(order)) * batchSize;
    const whole = [...shuffle.indices.subarray(start, start + batchSize)];
    return loader.load({
      indices: whole.slice(first, last),
      whole,
      randomFor: (index) => randomStream(seed, epoch, index),
    });
  }, end);
}
