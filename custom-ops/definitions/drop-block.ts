import { END, type GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { likeInput } from '../../graph/shapes/rule.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { CustomOp, DOMAIN, TRAINING_DOMAIN, type Definition } from './custom-op.js';
import { uniformAt } from './random.js';

const attributes = {
  block_size: 'int',
  alpha: 'float',
  decrement: 'float',
  channels_last: 'int',
  scale_by_count: 'int',
  stream: 'int',
} as const;

/** Sums the `block` corners that reach each place along `axis`. MaxPool would do, but its window must be an attribute. */
function spread(g: GraphBuilder, corners: Value, block: Value, axis: number): Value {
  const padded = g.op('Pad', [corners, g.ints([block, g.sub(block, 1)]), undefined, g.ints([axis])]);
  const running = g.op('CumSum', [padded, g.scalar(axis, 'int64')]);
  return g.sub(g.slice(running, [block], [END], [axis]), g.slice(running, [0], [g.neg(block)], [axis]));
}

const definition: Definition<'x' | 'keep_prob' | 'random_state', typeof attributes> = {
  domain: DOMAIN,
  name: 'DropBlock2d',
  doc: 'Zeroes random square blocks of each map, and scales what is left.',
  inputs: {
    x: { type: 'float16' },
    keep_prob: { type: 'float32' },
    random_state: { type: 'int64', dims: [2] },
  },
  outputs: ['y'],
  attributes,
  shapes: likeInput,
  body(
    g,
    { x, keep_prob, random_state, block_size, alpha, decrement, channels_last, scale_by_count, stream },
  ) {
    const float = (value: Value): Value => g.cast(value, 'float32');
    // Both layouts are [n, before, h, w, after], with the channels on one side and 1 on the other.
    const layouts = g.constant(tensorOf('int64', [2, 5], [0, 1, 2, 3, 4, 0, 4, 1, 2, 3]));
    const shape = g.op('Reshape', [g.shape(x), g.ints([4])], {}, { name: 'x_must_have_rank_4' });
    const view = g.gather(g.ints([shape, 1]), g.gather(layouts, channels_last));
    const [n, before, h, w, after] = [0, 1, 2, 3, 4].map((axis) => g.gather(view, axis));
    // A block of 1 also fits an empty map, which is what dropout makes of an empty batch.
    const fitting = g.iota(g.add(g.max(g.min(h, w), 1), 1));
    const block = g.op('Gather', [fitting, block_size], {}, { name: 'block_size_must_fit_the_map' });
    const [rows, columns] = [h, w].map((size) => g.add(g.sub(size, block), 1));
    const places = g.mul(rows, columns);

    const [seed, step] = [0, 1].map((i) => g.gather(random_state, i));
    const target = g.reshape(keep_prob, []);
    const scheduled = g.max(target, g.sub(1, g.mul(decrement, float(g.add(step, 1)))));
    const p = g.where(g.greater(decrement, 0), scheduled, target);
    const density = g.div(float(g.mul(h, w)), float(g.mul(g.mul(block, block), places)));
    const gamma = g.mul(g.sub(1, p), g.mul(alpha, density));

    // onnxruntime broadcasts slowly over a last axis of 1, so the mask is made flat, then as planes.
    const planes = g.mul(n, g.mul(before, after));
    const drawn = uniformAt(g, g.iota(g.mul(planes, places)), seed, step, stream);
    const corners = g.reshape(g.cast(g.less(drawn, gamma), 'int32'), [planes, rows, columns]);
    const covers = spread(g, spread(g, corners, block, 1), block, 2);
    const kept = g.equal(g.reshape(covers, [g.size(x)]), 0);

    const byCount = g.div(float(g.size(x)), float(g.max(g.sum(g.cast(kept, 'int64')), 1)));
    const scale = g.where(
      g.cast(scale_by_count, 'bool'),
      byCount,
      g.where(g.greater(p, 0), g.reciprocal(p), 0),
    );
    // The CPU kernel raises here, which a function cannot.
    const spoiled = g.where(g.and(g.greaterOrEqual(target, 0), g.lessOrEqual(target, 1)), 1, NaN);
    const flat = g.mul(float(kept), g.mul(scale, spoiled));
    const factors = g.transpose(g.reshape(flat, [n, before, after, g.mul(h, w)]), [0, 1, 3, 2]);
    return [g.op('CastLike', [g.mul(float(x), g.reshape(factors, shape)), x])];
  },
};

export const dropBlock2d = new CustomOp(definition);

export const dropBlock2dGrad = new CustomOp({
  ...definition,
  domain: TRAINING_DOMAIN,
  name: 'DropBlock2dGrad',
  doc: 'DropBlock2d is linear and can draw its mask again, so its gradient is the same map.',
});
