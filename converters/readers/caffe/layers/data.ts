import { printable, quote } from '../../../../graph/errors.js';
import type { Dim } from '../../../../graph/model.js';
import { unknownDims } from '../../../../graph/shapes/dims.js';
import type { Message } from '../../protobuf/message.js';
import { COLOUR_CHANNELS } from '../inputs.js';
import type { Layer, Translations } from '../layer.js';

function list(names: readonly string[]): string {
  return names.map(quote).join(', ');
}

/** One shape may stand for all the tops. */
function shapesOfTops({ tops }: Layer, block: Message): (number[] | undefined)[] {
  const shapes = block.messages('shape').map((shape) => shape.ints('dim'));
  return tops.map((_, i) => shapes[shapes.length === 1 ? 0 : i]);
}

/** Caffe subtracts the mean, and then scales. */
function noteTransform(layer: Layer, input: string): string {
  if (!layer.proto.has('transform_param')) return '';
  const transform = layer.param('transform');
  const scale = transform.float('scale') ?? 1;
  layer.net.pictures.push({ input, scale, mean: transform.floats('mean_value').map((mean) => mean * scale) });
  const file = transform.string('mean_file');
  const needs = file === undefined ? '' : ` Give its mean_file with --mean ${printable(file)}.`;
  return ` Its transform_param is applied to pictures and to arrays of bytes, but not to floats.${needs}`;
}

function dataLayer(layer: Layer, shapes?: (Dim[] | undefined)[]): void {
  const tops = layer.feedTops(shapes);
  layer.warn(
    `it reads no data here. Its tops are now inputs: ${list(tops)}.${noteTransform(layer, tops[0])}`,
  );
}

/** The forks' data layers whose labels are maps, as in DenseImageData. */
const LABELS_PIXELS = /Dense|Labelmap|Seg|CPM/;

/** As much of the image's shape as the layer's settings give away. */
export function imageSource(layer: Layer): void {
  const [transform, list] = [layer.param('transform'), layer.param('image_data')];
  const isColour = transform.bool('force_color') || transform.floats('mean_value').length === COLOUR_CHANNELS;
  const isGrey = transform.bool('force_gray') || list.bool('is_color') === false;
  const resizes = transform.messages('resize_param');
  const sideOf = (side: string): Dim =>
    transform.int('crop_size') ||
    (resizes.length === 1 && resizes[0].int(side)) ||
    list.int(`new_${side}`) ||
    null;
  const image = [null, isGrey ? 1 : isColour ? COLOUR_CHANNELS : null, sideOf('height'), sideOf('width')];
  dataLayer(layer, [image, LABELS_PIXELS.test(layer.type) ? unknownDims(4) : undefined]);
}

/** In BVLC Caffe a source of data; in Dragon, given a bottom, the step from pixels to a network's input. */
function memoryData(layer: Layer): void {
  const [memory, transform] = [layer.param('memory_data'), layer.param('transform')];
  if (layer.bottoms.length === 0) {
    const sizes = ['channels', 'height', 'width'].map((axis) => memory.int(axis) ?? null);
    return dataLayer(layer, [[null, ...sizes]]);
  }
  memory.ignore('batch_size', 'channels', 'height', 'width');
  const [means, scale] = [transform.floats('mean_value'), transform.float('scale') ?? 1];
  layer.emit('ImageData', layer.inputs(1), {
    dtype: memory.choice('dtype', ['FLOAT32', 'FLOAT16'])?.toLowerCase() ?? 'float32',
    mean_values: means,
    std_values: scale === 1 ? [] : Array<number>(means.length || COLOUR_CHANNELS).fill(1 / scale),
    data_format: 'NCHW',
  });
}

/** The model hands the layer's bottoms to the caller, who computes its tops. */
export function computedOutside(layer: Layer): void {
  const { blobs } = layer.net;
  const handed = layer.bottoms.filter((tensor) => layer.tops.length > 0 && blobs.isComputed(tensor));
  for (const tensor of handed) blobs.expose(tensor);
  const fed = layer.feedTops();
  const inputs = fed.length > 0 ? ` Its tops are now inputs: ${list(fed)}.` : '';
  const outputs = handed.length > 0 ? ` Its bottoms are now outputs: ${list(handed)}.` : '';
  layer.warn(`it does not run in ONNX.${inputs}${outputs}`);
}

export const dataLayers: Translations = {
  Input: (layer) => layer.feedTops(shapesOfTops(layer, layer.param('input'))),
  Data: imageSource,
  ImageData: imageSource,
  WindowData: imageSource,
  AnnotatedData: imageSource,
  HDF5Data: (layer) => dataLayer(layer),
  DummyData: (layer) => dataLayer(layer, shapesOfTops(layer, layer.param('dummy_data'))),
  MemoryData: memoryData,
  // Its only purpose is to keep its bottoms from being outputs.
  Silence: (layer) => layer.inputs(1, Infinity),
};
