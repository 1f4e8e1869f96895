import { allReduce } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { elementCount } from '../../graph/tensor/tensor.js';

/** 16 MiB of float32: large enough that a collective's latency does not count. */
const BUCKET_ELEMENTS = 2 ** 22;

function sizeOf({ dims }: Value): number {
  return elementCount(dims as number[]);
}

function fillBuckets(values: readonly Value[]): Value[][] {
  const buckets: Value[][] = [];
  let filled = BUCKET_ELEMENTS;
  for (const value of values) {
    if (filled >= BUCKET_ELEMENTS) {
      buckets.push([]);
      filled = 0;
    }
    buckets.at(-1)!.push(value);
    filled += sizeOf(value);
  }
  return buckets;
}

function averageBucket(g: GraphBuilder, values: readonly Value[]): Value[] {
  const flat = values.map((value) => g.reshape(g.cast(value, 'float32'), [sizeOf(value)]));
  const [mean] = allReduce.call(g, [g.concat(flat, 0)], {});
  let end = 0;
  return values.map((value) => {
    const part = g.slice(mean, [end], [(end += sizeOf(value))]);
    return g.cast(g.reshape(part, value.dims as number[]), value.type);
  });
}

/** The means over the process group of tensors whose shapes are fixed, in as few collectives as their size allows. */
export function averageOverRanks(g: GraphBuilder, values: readonly Value[]): Value[] {
  return fillBuckets(values).flatMap((bucket) => averageBucket(g, bucket));
}
