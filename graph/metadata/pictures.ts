// How a picture becomes a model's input, and what its classes are called.
import { MetadataEntry } from './entry.js';

export const CHANNEL_ORDERS = ['RGB', 'BGR', 'grey'] as const;

/** Of ImageNet's pixels: RGB, from 0 to 1. */
export const IMAGENET_STATISTICS = { mean: [0.485, 0.456, 0.406], deviation: [0.229, 0.224, 0.225] };

/** Caffe's mean picture, in pixels from 0 to 255. */
export interface MeanPicture {
  height: number;
  width: number;
  /** Base64 of little-endian float32: channel, row, column. */
  data: string;
}

/** A pixel from 0 to 255 becomes `(pixel * scale - mean) / deviation`. */
export interface Preprocessing {
  /** The name of the input. */
  input: string;
  layout: 'NCHW' | 'NHWC';
  channels: 'RGB' | 'BGR' | 'grey';
  /** The height and width that the model is given. A detector keeps the aspect, and pads. */
  size?: readonly [number, number];
  /** A picture is first scaled until its shorter side is this long. A classifier cuts `size` from its middle. */
  resize?: number;
  /** Without `resize`: the share of the shorter side that a classifier's `size` covers, whatever that size is. */
  cropFraction?: number;
  /** A detector scales a picture less where its longer side would exceed this. */
  longestSide?: number;
  /** A detector stretches a picture to `size`, and does not pad. */
  stretch?: boolean;
  /** A detector pads both sides to a multiple of this. */
  multiple?: number;
  /** The pixel that a detector pads with, in the order of the channels. */
  padding?: readonly number[];
  scale: number;
  /** One number, or one for each channel. */
  mean: readonly number[];
  deviation: readonly number[];
  /** A picture is stretched to the size of this one, which is subtracted before all else. */
  meanPicture?: MeanPicture;
}

/** py-faster-rcnn's scripts feed pictures so, whatever size its nets declare. `scale` is that of the pixels. */
export function fasterRcnnPictures(scale: number): Partial<Preprocessing> {
  const mean = [102.9801, 115.9465, 122.7717];
  return {
    size: undefined,
    resize: 600,
    longestSide: 1000,
    multiple: 1,
    padding: mean,
    mean: mean.map((value) => value * scale),
  };
}

/** Only what the source or the user has said. The rest follows from the input's shape. */
export const PICTURES = new MetadataEntry<Partial<Preprocessing>>('dragon-onnx.pictures', 1, (found) => {
  const { size = [1, 1], resize = 1, scale = 1, mean = [], deviation = [], channels = 'RGB' } = found;
  const { longestSide = 1, multiple = 1, padding = [], cropFraction = 1 } = found;
  return (
    cropFraction > 0 &&
    size.length === 2 &&
    [...size, resize, longestSide, multiple].every((length) => Number.isSafeInteger(length) && length > 0) &&
    [scale, ...mean, ...deviation, ...padding].every(Number.isFinite) &&
    !deviation.includes(0) &&
    CHANNEL_ORDERS.includes(channels)
  );
});

export interface Classes {
  /** In the order of the scores. A detector's background has none, unless it has a score. */
  names: readonly string[];
  /** A detector's COCO category ids, in the same order. */
  ids?: readonly number[];
}

export const CLASSES = new MetadataEntry<Classes>(
  'dragon-onnx.classes',
  1,
  ({ names, ids }) =>
    names.every((name) => typeof name === 'string') && (!ids || ids.length === names.length),
);
