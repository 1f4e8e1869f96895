import type { GraphBuilder, Operand } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';

export const ROWS_PER_BLOCK = 64;
const LEVELS = 3;

/**
 * Shrinks a matrix to a few rows with the same column sums, by adding blocks of rows, then blocks of those.
 * That keeps a long float32 sum accurate. So would float64, but onnxruntime-web's WebGPU build lacks it.
 */
export function sumBlocks(
  g: GraphBuilder,
  matrix: Value,
  rowsPerBlock: Operand = ROWS_PER_BLOCK,
  levels: number = LEVELS,
): Value {
  const columns = g.dim(matrix, 1);
  let partial = matrix;
  for (let level = 0; level < levels; level++) {
    const rows = g.dim(partial, 0);
    const blocks = g.div(g.sub(g.add(rows, rowsPerBlock), 1), rowsPerBlock);
    const padded = g.op('Pad', [partial, g.ints([0, 0, g.sub(g.mul(blocks, rowsPerBlock), rows), 0])]);
    partial = g.sum(g.reshape(padded, [blocks, rowsPerBlock, columns]), [1]);
  }
  return partial;
}
