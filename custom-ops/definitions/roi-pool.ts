import { requiredAttribute } from '../../graph/attributes.js';
import type { TensorType, Value } from '../../graph/model.js';
import { typeOf } from '../../graph/shapes/rule.js';
import { CustomOp, DOMAIN, TRAINING_DOMAIN } from './custom-op.js';

const maps: TensorType = { type: 'float32', dims: [null, null, null, null] };
const inputs = { x: maps, rois: { type: 'float32', dims: [null, 5] } } as const;
const attributes = { pooled_shape: 'ints', spatial_scale: 'float' } as const;

/** The same attributes, on a MaxRoiPool of the body. */
const handedOn = Object.fromEntries(
  Object.entries(attributes).map(([name, to]) => [name, { kind: 'reference', value: name, to } as const]),
);

export const roiPool = new CustomOp({
  domain: DOMAIN,
  name: 'RoiPool',
  doc: 'MaxRoiPool, which onnxruntime has only on the CPU. Sessions on a GPU put this op in its place.',
  inputs,
  outputs: ['y'],
  attributes,
  shapes: ({ node, inputs: [x, rois] }) => ({
    type: 'float32',
    dims: [rois.dims?.[0] ?? null, x.dims?.[1] ?? null, ...requiredAttribute(node, 'pooled_shape', 'ints')],
  }),
  body: (g, { x, rois }) => [g.op('MaxRoiPool', [x, rois], handedOn, { types: [maps] })],
});

export const roiPoolGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'RoiPoolGrad',
  doc: 'The gradient of MaxRoiPool, which goes to the first maximum of each bin.',
  inputs: { dy: maps, ...inputs },
  outputs: ['dx'],
  attributes,
  shapes: ({ inputs: [, x] }) => typeOf(x),
  // MaxRoiPool gives no indices. Pooling each pixel's rank within its map tells which pixel won each bin.
  body(g, { dy, x, rois }) {
    const [batch, channels, area] = [g.dim(x, 0), g.dim(x, 1), g.mul(g.dim(x, 2), g.dim(x, 3))];
    const pixels = g.reshape(x, [batch, channels, area]);
    // TopK puts the first of equal pixels first. Ranks count down to 1, which leaves 0 to empty bins.
    const order = g.ops('TopK', [pixels, g.ints(area)], { axis: 2 }, { outputs: 2 })[1];
    const countdown = g.expand(g.sub(area, g.iota(area)), g.shape(pixels));
    const ranks = g.op('ScatterElements', [countdown, order, countdown], { axis: 2 });
    const ranked = g.reshape(g.cast(ranks, 'float32'), g.shape(x));
    const winners = g.op('MaxRoiPool', [ranked, rois], handedOn, { types: [maps] });

    const slots = g.add(area, 1);
    const image = g.unsqueeze(g.cast(g.gather(rois, 0, 1), 'int64'), [1, 2, 3]);
    const map = g.add(g.mul(image, channels), g.unsqueeze(g.iota(channels), [1, 2]));
    const flat = (value: Value): Value => g.reshape(value, [g.size(dy)]);
    const places = flat(g.add(g.mul(map, slots), g.cast(winners, 'int64')));
    const none = g.filled(g.mul(g.mul(batch, channels), slots), 0);
    const byRank = g.op('ScatterElements', [none, places, flat(dy)], { reduction: 'add' });
    const dx = g.op('GatherElements', [g.reshape(byRank, [batch, channels, slots]), ranks], { axis: 2 });
    return [g.reshape(dx, g.shape(x))];
  },
});
