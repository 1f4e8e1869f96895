import { END, type GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';

/** A shape split at its channel axis. Every size is a list of one. */
export interface ChannelView {
  outer: Value;
  channels: Value;
  inner: Value;
  /** `[outer, channels, inner]`. */
  shape: Value;
  shapeWithoutChannels: Value;
}

export function channelView(g: GraphBuilder, x: Value, axis: Value): ChannelView {
  const shape = g.shape(x);
  // Gather counts a negative axis from the end, and refuses one that is out of range.
  const at = g.op(
    'Gather',
    [g.iota(g.size(shape)), g.ints([axis])],
    {},
    { name: 'axis_must_be_within_the_rank' },
  );
  const before = g.slice(shape, [0], at);
  const after = g.slice(shape, g.add(at, 1), [END]);
  const [outer, inner] = [before, after].map((sizes) =>
    g.reduce('ReduceProd', g.ints([1, sizes]), undefined, true),
  );
  const channels = g.gather(shape, at);
  return {
    outer,
    channels,
    inner,
    shape: g.ints([outer, channels, inner]),
    shapeWithoutChannels: g.ints([before, after]),
  };
}
