import type { GraphBuilder } from '../../../graph/builder.js';
import type { AnchorLevel } from '../../../graph/metadata/decoders.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { CentredBoxes } from './boxes.js';

/** py-faster-rcnn's: the shapes of one area, in whole pixels, at each scale. */
export function pixelAnchors(
  stride: number,
  { ratios, scales, base = stride }: Record<'ratios' | 'scales', readonly number[]> & { base?: number },
): AnchorLevel {
  const shapes = ratios.flatMap((ratio) => {
    const width = Math.round(base / Math.sqrt(ratio));
    return scales.map((scale) => [width * scale, Math.round(width * ratio) * scale] as const);
  });
  return { stride, shapes, origin: base / 2 };
}

/**
 * Anchors of maps whose sizes are known only at run time, ordered by level, shape, row and column.
 * Just those that are asked for are computed.
 */
export class AnchorGrid {
  /** int64 `[levels]`: how many anchors each level has, and the index of its first. */
  readonly counts: Value;
  readonly starts: Value;
  private readonly widths: Value;
  private readonly cells: Value;

  /** `grid` is int64 `[levels, 2]`: rows and columns. */
  constructor(
    private readonly g: GraphBuilder,
    readonly levels: readonly AnchorLevel[],
    grid: Value,
  ) {
    const table = g.reshape(grid, [levels.length, 2]);
    this.widths = g.gather(table, 1, 1);
    this.cells = g.mul(g.gather(table, 0, 1), this.widths);
    this.counts = g.mul(this.cells, levels[0].shapes.length);
    this.starts = g.op('CumSum', [this.counts, g.scalar(0, 'int64')], { exclusive: true });
  }

  /** The anchors at `indices`, which count through all the levels. The results have one more axis. */
  at(indices: Value): CentredBoxes {
    const { g, levels } = this;
    const passed = g.greaterOrEqual(g.unsqueeze(indices, [-1]), this.starts);
    const level = g.sub(g.cast(g.sum(g.cast(passed, 'int32'), [-1]), 'int64'), 1);
    const [start, cells, width] = [this.starts, this.cells, this.widths].map((list) => g.gather(list, level));
    const local = g.sub(indices, start);
    const cell = g.mod(local, cells);
    const place = [g.mod(cell, width), g.div(cell, width)].map((along) => g.unsqueeze(along, [-1]));
    const ofLevel = (field: 'stride' | 'origin'): Value =>
      g.unsqueeze(g.gather(g.vector(levels.map((entry) => entry[field])), level), [-1]);
    const shapes = levels.flatMap((entry) => entry.shapes);
    const shape = g.add(g.mul(level, levels[0].shapes.length), g.div(local, cells));
    return {
      centres: g.add(g.mul(g.cast(g.concat(place, -1), 'float32'), ofLevel('stride')), ofLevel('origin')),
      sizes: g.gather(g.constant(tensorOf('float32', [shapes.length, 2], shapes.flat())), shape),
    };
  }
}
