import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import type { ChannelView } from '../channel-view.js';

/** Whole labels as `[outer, 1, inner]`. They are held as floats, in which a NaN stays a bad label. */
export function labelGrid(g: GraphBuilder, labels: Value, { outer, inner }: ChannelView): Value {
  const shape = g.ints([outer, 1, inner]);
  const grid = g.op(
    'Reshape',
    [g.cast(labels, 'float32'), shape],
    { allowzero: 1 },
    { name: 'one_label_per_position' },
  );
  return g.where(g.less(grid, 0), g.ceil(grid), g.floor(grid));
}

/** The channel numbers as `[channels, 1]`. */
export function channelIndex(g: GraphBuilder, { channels }: ChannelView): Value {
  return g.unsqueeze(g.cast(g.iota(channels), 'float32'), [1]);
}

export function countOf(g: GraphBuilder, mask: Value): Value {
  return g.sum(g.cast(mask, 'int64'));
}

/** Zero where a label is ignored, and NaN where it is bad: a function has no way to raise. */
export function screened(g: GraphBuilder, values: Value, ignored: Value, valid: Value): Value {
  return g.where(ignored, 0, g.where(valid, values, NaN));
}
