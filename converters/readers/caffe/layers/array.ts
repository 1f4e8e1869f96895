import { InputError } from '../../../../graph/errors.js';
import type { Difference } from '../flavour.js';
import type { Layer, Translations } from '../layer.js';
import { direct, fields } from './fields.js';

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
  const stated = { axis: param.int('axis') ?? 2, offset: param.ints('offset') };
  layer.emit('Crop', layer.inputs(2), layer.proto.has('crop_param') ? stated : {});
}

function reshape(layer: Layer): void {
  const param = layer.param('reshape');
  const span = fields(param, { axis: 'int', num_axes: 'int' });
  layer.emit('Reshape', layer.inputs(1), { ...span, dims: param.message('shape').ints('dim') });
}

function flatten(layer: Layer): void {
  const param = layer.param('flatten');
  layer.emit('Flatten', layer.inputs(1), { axis: param.int('axis') ?? 1, end_axis: param.int('end_axis') });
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

const INDEX_TYPE: Difference = { bvlc: 'the indices are float32', dragon: 'the indices are int64' };

function argMax(layer: Layer): void {
  const args = fields(layer.param('argmax'), { axis: 'int', top_k: 'int', out_max_val: 'bool' });
  const { axis, top_k, out_max_val } = args;
  const givesValues = axis !== undefined && out_max_val;
  if (givesValues || layer.flavour(INDEX_TYPE) === 'bvlc') return layer.emit('ArgMax', layer.inputs(1), args);
  if (axis === undefined)
    throw new InputError('it needs an axis, or --caffe bvlc to take each sample whole.');
  layer.emit('ArgReduce', layer.inputs(1), { operation: 'ARGMAX', axis, top_k, keep_dims: true });
}

const REDUCED_AXES: Difference = { bvlc: "the axes before 'axis' are kept", dragon: 'every axis is reduced' };

function reduction(layer: Layer): void {
  const param = layer.param('reduction');
  const operation = param.choice('operation', ['', 'SUM', 'ASUM', 'SUMSQ', 'MEAN']);
  const [axis, scale] = [param.int('axis') ?? 0, param.float('coeff') ?? 1];
  const args = { operation, axis: axis !== 0 && layer.flavour(REDUCED_AXES) === 'bvlc' ? axis : 0 };
  if (scale === 1) layer.emit('Reduction', layer.inputs(1), args);
  else layer.emit('Pow', [layer.step('Reduction', layer.inputs(1), args)], { scale });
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
  Permute: direct('Permute', 'permute', { order: 'ints' }),
  CropCenter: direct('CropCenter', 'crop_center', { crop_size: 'ints' }),
  Reorg: direct('Reorg', 'reorg', { stride: 'int' }),
  BatchReindex: (layer) => layer.emit('IndexSelect', layer.inputs(2)),
  ShuffleChannel: (layer) =>
    layer.emit('ChannelShuffle', layer.inputs(1), {
      axis: 1,
      group: layer.param('shuffle_channel').int('group'),
    }),
  ExpandDims: (layer) =>
    layer.emit('ExpandDims', layer.inputs(1), { axis: layer.param('expand_dims').int('axis') ?? -1 }),
};
