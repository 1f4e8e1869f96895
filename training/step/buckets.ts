import { allReduce, allReduceStart, allReduceWait } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { readsOf } from '../../graph/edit.js';
import type { Value } from '../../graph/model.js';
import { pack, sizeOf, unpack } from './packing.js';

/** 16 MiB of float32: large enough that a collective's latency does not count. */
const BUCKET_ELEMENTS = 2 ** 22;

/** The longer the chain of nodes behind a tensor, the later it is ready. Gradients come last layer first. */
function inOrderOfReadiness({ graph }: GraphBuilder, values: readonly Value[]): Value[] {
  const depths = new Map<string, number>();
  const depthOf = (name: string): number => depths.get(name) ?? 0;
  for (const node of graph.nodes) {
    const depth = 1 + Math.max(0, ...readsOf(node).map(depthOf));
    for (const name of node.outputs) depths.set(name, depth);
  }
  return values.toSorted((a, b) => depthOf(a.name) - depthOf(b.name));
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

/**
 * Starts each bucket's mean as soon as it is full, and waits only when all are started. The order of the nodes
 * brings that about: onnxruntime works back from the outputs, and of a node's sources takes the latest in the file
 * first. So it goes from the first wait to the last start, down the chain of starts, and begins with bucket 0.
 */
function averageInBackground(g: GraphBuilder, buckets: readonly Value[]): Value[] {
  const started = buckets.map((x, bucket) => ({
    x,
    bucket,
    ticket: allReduceStart.call(g, [x], { bucket })[0],
  }));
  return started
    .toReversed()
    .map(({ x, bucket, ticket }) => allReduceWait.call(g, [x, ticket], { bucket })[0])
    .toReversed();
}

/** The means over the process group of tensors whose shapes are fixed, in as few collectives as their size allows. */
export function averageOverRanks(g: GraphBuilder, values: readonly Value[]): Value[] {
  const buckets = fillBuckets(inOrderOfReadiness(g, values));
  const packed = buckets.map((bucket) =>
    pack(
      g,
      bucket.map((value) => g.cast(value, 'float32')),
    ),
  );
  const means = packed.length === 1 ? allReduce.call(g, packed, {}) : averageInBackground(g, packed);
  const meanOf = new Map(
    buckets.flatMap((bucket, i) =>
      unpack(g, means[i], bucket).map((mean, k) => [bucket[k], g.cast(mean, bucket[k].type)] as const),
    ),
  );
  return values.map((value) => meanOf.get(value)!);
}
