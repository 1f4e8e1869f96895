import type { WebProcessGroup } from '../../../../custom-ops/web/index.js';

/** The ranks of a group whose sessions all live in this page. */
export function pageGroups(size: number) {
  const counts = { collectives: 0 };
  let waiting: { values: Float32Array; resolve: (sums: Float32Array) => void }[] = [];
  const allReduce = (values: Float32Array) =>
    new Promise<Float32Array>((resolve) => {
      waiting.push({ values, resolve });
      if (waiting.length < size) return;
      const sums = values.map((_, i) => waiting.reduce((sum, rank) => sum + rank.values[i], 0));
      for (const rank of waiting) rank.resolve(sums.slice());
      waiting = [];
      counts.collectives++;
    });
  const groups: WebProcessGroup[] = Array.from({ length: size }, (_, rank) => ({ rank, size, allReduce }));
  return { groups, counts };
}
