import { moveAxis } from '../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';

import type { LoweringContext } from './context.js';

export function channelAxisOf(format: 'NCHW' | 'NHWC'): 1 | -1 {
  return format === 'NCHW' ? 1 : -1;
}

/**
 * Runs `build`, which keeps the shape, with the channel axis counted from the front.
 * Where the rank of `x` is unknown, it gets a view of rank 3 that has the same batch and channels.
 */
export function onChannels(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  axis: number,
  build: (x: Value, axis: number) => Value,
): Value {
  if (x.dims) return build(x, op.axis(x, axis));
  if (Math.abs(axis) !== 1) op.failForRank();
  const view = g.op('Reshape', [x, g.ints(axis === 1 ? [0, 0, -1] : [0, -1, op.sizes.of(x, -1)])]);
  return g.reshape(build(view, axis === 1 ? 1 : 2), g.shape(x));
}

/** Runs `build` on the channels-first view of the image `x`. onnxruntime cancels neighbouring transposes. */
export function channelsFirst(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  format: 'NCHW' | 'NHWC',
  build: (x: Value) => Value,
): Value {
  const axis = op.axis(op.withLeastRank(x, 2), channelAxisOf(format));
  return moveAxis(g, build(moveAxis(g, x, axis, 1)), 1, axis);
}
