// Many small tensors as one list, where the cost is in the number of kernels or messages and not in their size.
import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { elementCount } from '../../graph/tensor/tensor.js';

/** Of a tensor whose shape is fixed. */
export function sizeOf({ dims }: Value): number {
  return elementCount(dims as number[]);
}

export function pack(g: GraphBuilder, values: readonly Value[]): Value {
  return g.concat(
    values.map((value) => (value.dims?.length === 1 ? value : g.reshape(value, [sizeOf(value)]))),
    0,
  );
}

/** Into the shapes of `like`. */
export function unpack(g: GraphBuilder, packed: Value, like: readonly Value[]): Value[] {
  const parts =
    like.length === 1
      ? [packed]
      : g.ops('Split', [packed, g.ints(like.map(sizeOf))], {}, { outputs: like.length });
  return parts.map((part, i) => g.reshape(part, like[i].dims as number[]));
}
