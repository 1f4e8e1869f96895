import type { DataType } from '../../../../graph/tensor/data-type.js';
import { elementCount, zeros, type TensorData } from '../../../../graph/tensor/tensor.js';

/** A batch in few words, so that a page and Node can each make the same one. Values lie in `[low, high)`. */
export type BatchRecipe = Record<
  string,
  { type: DataType; dims: readonly number[]; low: number; high: number }
>;

export function makeBatch(recipe: BatchRecipe): Record<string, TensorData> {
  let state = 1;
  const entries = Object.entries(recipe).map(([name, { type, dims, low, high }]) => {
    const tensor = zeros(type, dims);
    for (let i = 0, count = elementCount(dims); i < count; i++) {
      const value = low + ((high - low) * (state = (state * 16807) % 2147483647)) / 2147483647;
      tensor.data[i] = type === 'int64' ? BigInt(Math.floor(value)) : value;
    }
    return [name, tensor];
  });
  return Object.fromEntries(entries);
}
