/** Uniform numbers in [0, 1). */
export type Random = () => number;

function mix(word: number): number {
  let h = Math.imul(word ^ (word >>> 16), 0x21f0aaad);
  h = Math.imul(h ^ (h >>> 15), 0x735a2d97);
  return (h ^ (h >>> 15)) >>> 0;
}

const GOLDEN_RATIO = 0x9e3779b9;

/** A stream fixed by its integer keys, such as a seed and an epoch, so that any part of a run can be replayed. */
export function randomStream(...keys: number[]): Random {
  const key = keys.reduce((hash, word) => mix(mix(hash ^ word) ^ Math.floor(word / 2 ** 32)), GOLDEN_RATIO);
  let index = 0;
  return () => mix(mix(index++) ^ key) / 2 ** 32;
}

/** 0 to `count - 1`, in the order that the keys fix. */
export function shuffled(count: number, ...keys: number[]): Uint32Array {
  const random = randomStream(...keys);
  const indices = new Uint32Array(count);
  for (let i = 0; i < count; i++) {
    const j = Math.floor(random() * (i + 1));
    indices[i] = indices[j];
    indices[j] = i;
  }
  return indices;
}
