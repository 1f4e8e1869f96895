import { InputError } from '../../../../graph/errors.js';
import { checkLimit } from '../../../../graph/files/limits.js';
import type { Layer, Translations } from '../layer.js';

const MOST_TILES = 4096;

function concat(layer: Layer): void {
  const param = layer.param('concat');
  layer.emit('Concat', layer.inputs(1, Infinity), {
    axis: param.int('axis') ?? param.int('concat_dim') ?? 1,
  });
}

function slice(layer: Layer): void {
  const param = layer.param('slice');
  layer.add('Slice', layer.inputs(1), layer.tops, {
    axis: param.int('axis') ?? param.int('slice_dim') ?? 1,
    slice_points: param.ints('slice_point'),
  });
}

function crop(layer: Layer): void {
  const param = layer.param('crop');
  const [x, like] = layer.inputs(2);
  const axis = param.int('axis') ?? 2;
  if (axis < 0) throw new InputError('its axis must not be negative.');
  layer.emit('Crop', [x], { start_axis: axis, offsets: param.ints('offset'), shape_like: like });
}

function reshape(layer: Layer): void {
  const param = layer.param('reshape');
  const axis = param.int('axis') ?? 0;
  if (axis < 0 || (param.int('num_axes') ?? -1) !== -1) {
    throw new InputError(
      'num_axes and a negative axis are not supported. Give the whole shape, 0 keeping a size.',
    );
  }
  checkLimit('rank', axis);
  const kept = Array<number>(axis).fill(0);
  layer.emit('Reshape', layer.inputs(1), { dims: [...kept, ...param.message('shape').ints('dim')] });
}

function flatten(layer: Layer): void {
  const param = layer.param('flatten');
  const [axis, end] = [param.int('axis') ?? 1, param.int('end_axis') ?? -1];
  if (end !== -1 && (end < axis || end < 0 !== axis < 0)) {
    throw new InputError('its end_axis must be -1, or follow axis and have the same sign.');
  }
  layer.emit('Flatten', layer.inputs(1), { axis, num_axes: end === -1 ? -1 : end - axis + 1 });
}

/** Dragon's form has `multiples`; BVLC's has `axis` and `tiles`. */
function tile(layer: Layer): void {
  const param = layer.param('tile');
  const [x] = layer.inputs(1);
  if (param.has('multiples'))
    return layer.emit('Tile', [x], { multiples: param.message('multiples').ints('dim') });
  const tiles = param.int('tiles') ?? 0;
  if (tiles < 1 || tiles > MOST_TILES)
    throw new InputError(`it needs multiples, or 1 to ${MOST_TILES} tiles.`);
  layer.emit('Concat', Array<string>(tiles).fill(x), { axis: param.int('axis') ?? 1 });
}

function argMax(layer: Layer): void {
  const param = layer.param('argmax');
  const axis = param.int('axis');
  if (axis === undefined)
    throw new InputError('it needs an axis: Dragon and BVLC Caffe assume different ones.');
  if (layer.tops.length !== 1) throw new InputError('it needs one top.');
  const outputs = [layer.tops[0], layer.temporary()];
  layer.add('ArgReduce', layer.inputs(1), param.bool('out_max_val') ? outputs.reverse() : outputs, {
    operation: 'ARGMAX',
    axis,
    top_k: param.int('top_k') ?? 1,
    keep_dims: true,
  });
}

/** Over `axis` and all later axes. Dragon takes -1 to mean every axis. */
function reduction(layer: Layer): void {
  const param = layer.param('reduction');
  const operation = param.choice('operation', ['', 'SUM', 'ASUM', 'SUMSQ', 'MEAN']) ?? 'SUM';
  const [axis, scale] = [param.int('axis') ?? 0, param.float('coeff') ?? 1];
  if (axis < -1) throw new InputError('its axis must be -1 or more.');
  const isPartial = axis > 0;
  if (isPartial) layer.warn(`it keeps the axes before ${axis}, as BVLC Caffe does. Dragon reduced them too.`);
  const rows = isPartial ? [layer.step('Flatten', layer.inputs(1), { axis, num_axes: -1 })] : layer.inputs(1);
  const args = { operation, axes: isPartial ? [axis] : [], keep_dims: false };
  if (scale === 1) layer.emit('Reduce', rows, args);
  else layer.emit('Pow', [layer.step('Reduce', rows, args)], { power: 1, scale });
}

function split(layer: Layer): void {
  for (const top of layer.tops) layer.add('Copy', layer.inputs(1), [top]);
}

/** A converted model is one process, so these hand their bottom on. */
function betweenRanks(layer: Layer): void {
  if (layer.tops.length > 1) throw new InputError('a net that is split over MPI ranks is not supported.');
  layer.emit('Copy', layer.inputs(1));
}

export const arrayLayers: Translations = {
  Concat: concat,
  Slice: slice,
  Crop: crop,
  Reshape: reshape,
  Flatten: flatten,
  Tile: tile,
  ArgMax: argMax,
  Reduction: reduction,
  Split: split,
  MPIBroadcast: betweenRanks,
  MPIGather: betweenRanks,
  Permute: (layer) =>
    layer.emit('Transpose', layer.inputs(1), { perm: layer.param('permute').ints('order') }),
  ExpandDims: (layer) =>
    layer.emit('ExpandDims', layer.inputs(1), { axis: layer.param('expand_dims').int('axis') ?? -1 }),
};
