// Turns pixels into the tensor that a model takes.
import { InputError, quote } from '../../graph/errors.js';
import type { MeanPicture, Preprocessing } from '../../graph/metadata/pictures.js';
import { convertTensor, type TensorData } from '../../graph/tensor/tensor.js';
import type { Random } from '../random.js';
import { LUMA, recoloured, zoomed, type Augmentation } from './augmentation.js';
import type { Picture, Pixels, Size } from './picture.js';
import type { PictureInput } from './preprocessing.js';

/** The part of a picture that a sample shows. Beyond the picture, its edge repeats. */
export interface View extends Size {
  pixels: Pixels;
  left: number;
  top: number;
  flipped: boolean;
}

/** The share of red, green and blue in each channel. */
const MIXES = {
  RGB: [
    [1, 0, 0],
    [0, 1, 0],
    [0, 0, 1],
  ],
  BGR: [
    [0, 0, 1],
    [0, 1, 0],
    [1, 0, 0],
  ],
  grey: [LUMA],
};

const GREY = 114;

const decodedMeans = new WeakMap<MeanPicture, Float32Array>();

function meanValues(mean: MeanPicture, channels: number): Float32Array {
  if (!decodedMeans.has(mean))
    decodedMeans.set(
      mean,
      new Float32Array(Uint8Array.from(atob(mean.data), (byte) => byte.charCodeAt(0)).buffer),
    );
  const values = decodedMeans.get(mean)!;
  if (values.length === channels * mean.height * mean.width) return values;
  throw new InputError(`The mean picture does not have the ${channels} channels of the model's pictures.`);
}

/** `(value * scale - mean) / deviation` of one channel, as a factor and an offset. */
export function affineOf({ scale, mean, deviation }: Preprocessing, channel: number): [number, number] {
  const divisor = deviation[channel] ?? deviation[0] ?? 1;
  return [scale / divisor, -(mean[channel] ?? mean[0] ?? 0) / divisor];
}

/** For each of `count` places from `first`, the nearest of a picture's `length`. */
function placesOf(first: number, count: number, length: number): Int32Array {
  const places = new Int32Array(count);
  for (let i = 0; i < count; i++) places[i] = Math.min(Math.max(first + i, 0), length - 1);
  return places;
}

/** The mean picture's value under each pixel of `pixels`, for one channel. */
export function meanSampler(
  { meanPicture: mean, channels }: Preprocessing,
  size: Size,
  channel: number,
): ((x: number, y: number) => number) | undefined {
  if (!mean) return undefined;
  const values = meanValues(mean, MIXES[channels].length);
  const [across, down] = [mean.width / size.width, mean.height / size.height];
  return (x, y) =>
    values[(channel * mean.height + Math.floor(y * down)) * mean.width + Math.floor(x * across)];
}

/** One channel of one view. `step` is the distance between its pixels in `plane`, which starts with the first. */
function fillChannel(
  plane: Float32Array | Uint8ClampedArray,
  step: number,
  size: Size,
  view: View,
  input: PictureInput,
  channel: number,
): void {
  const { pixels, width, height } = view;
  const rows = placesOf(view.top, height, pixels.height);
  const columns = placesOf(view.left, width, pixels.width);
  if (view.flipped) columns.reverse();
  const [red, green, blue] = MIXES[input.channels][channel];
  const [factor, offset] = affineOf(input, channel);
  const meanAt = meanSampler(input, pixels, channel);
  const padding = (input.padding?.[channel] ?? GREY) * factor + offset;
  const { data } = pixels;
  for (let y = 0, at = 0; y < size.height; y++) {
    const shown = y < height ? width : 0;
    for (let x = 0, start = shown && rows[y] * pixels.width; x < shown; x++, at += step) {
      const from = 3 * (start + columns[x]);
      const value = red * data[from] + green * data[from + 1] + blue * data[from + 2];
      plane[at] = (meanAt ? value - meanAt(columns[x], rows[y]) : value) * factor + offset;
    }
    for (let x = shown; x < size.width; x++, at += step) plane[at] = padding;
  }
}

/** Each view lies at the top left of `size`. The rest is the model's padding, or else grey, about where its input is zero. */
export function batchOf(views: readonly View[], input: PictureInput, size: Size): TensorData {
  const [count, area] = [MIXES[input.channels].length, size.width * size.height];
  const [channelStep, pixelStep] = input.layout === 'NCHW' ? [area, 1] : [1, count];
  const data = new (input.type === 'uint8' ? Uint8ClampedArray : Float32Array)(views.length * count * area);
  views.forEach((view, sample) => {
    for (let channel = 0; channel < count; channel++)
      fillChannel(
        data.subarray(sample * count * area + channel * channelStep),
        pixelStep,
        size,
        view,
        input,
        channel,
      );
  });
  const sides = [size.height, size.width];
  const dims = input.layout === 'NCHW' ? [views.length, count, ...sides] : [views.length, ...sides, count];
  return data instanceof Float32Array
    ? convertTensor({ type: 'float32', dims, data }, input.type)
    : { type: 'uint8', dims, data: new Uint8Array(data.buffer) };
}

async function scaledSize(
  picture: Picture,
  { size, resize, meanPicture }: Preprocessing,
): Promise<Size | undefined> {
  const window = size && { height: size[0], width: size[1] };
  if (!resize)
    return meanPicture &&
      meanPicture.width >= (window?.width ?? 0) &&
      meanPicture.height >= (window?.height ?? 0)
      ? meanPicture
      : window;
  const { width, height } = await picture.size();
  const factor = resize / Math.min(width, height);
  return { width: Math.round(width * factor), height: Math.round(height * factor) };
}

/** A classifier's view: the picture scaled, and cut in its middle unless training varies it. */
export async function classifierView(
  picture: Picture,
  input: Preprocessing,
  augmentation: Augmentation = {},
  random?: Random,
): Promise<View> {
  const { flip, crop, zoom } = augmentation;
  const usual = (await scaledSize(picture, input)) ?? (zoom && (await picture.size()));
  const read = await picture.read(usual && random ? zoomed(usual, augmentation, random) : usual, {
    draft: true,
  });
  const pixels = random ? recoloured(read, augmentation, random) : read;
  const [height, width] = input.size ?? [(usual ?? pixels).height, (usual ?? pixels).width];
  const start = (window: number, length: number): number => {
    const slack = length - window;
    if (!crop || !random) return Math.floor(slack / 2);
    if (zoom) return Math.round(random() * slack);
    const margin = slack > 0 ? 0 : Math.floor(window / 8);
    return Math.floor(random() * (Math.max(slack, 0) + 2 * margin + 1)) - margin;
  };
  return {
    pixels,
    width,
    height,
    left: start(width, pixels.width),
    top: start(height, pixels.height),
    flipped: !!flip && !!random && random() < 0.5,
  };
}

/** All of the picture, stretched to a size that may depend on its own. */
export async function wholeView(picture: Picture, size: Size | ((own: Size) => Size)): Promise<View> {
  const pixels = await picture.read(typeof size === 'function' ? size(await picture.size()) : size);
  return { pixels, width: pixels.width, height: pixels.height, left: 0, top: 0, flipped: false };
}

/** Refuses the first view that differs in size from `like`. `nameOf` takes its place among the views. */
export function checkSizes(
  views: readonly Size[],
  nameOf: (place: number) => string,
  like: Size,
  likeName: string,
): void {
  const odd = views.findIndex(({ width, height }) => width !== like.width || height !== like.height);
  if (odd >= 0)
    throw new InputError(`${quote(likeName)} and ${quote(nameOf(odd))} differ in size. Give --size.`);
}

/** The views of a batch's samples, which must agree in size. */
export async function viewsOf(
  samples: readonly { picture: Picture }[],
  viewOf: (picture: Picture, place: number) => Promise<View>,
): Promise<View[]> {
  const views = await Promise.all(samples.map(({ picture }, place) => viewOf(picture, place)));
  checkSizes(views, (place) => samples[place].picture.name, views[0], samples[0].picture.name);
  return views;
}
