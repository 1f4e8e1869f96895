// Arrays as NumPy users save them, in the types and shapes that a model takes.
import { InputError, quote } from '../../graph/errors.js';
import { isLoose } from '../../graph/metadata/loose-inputs.js';
import type { Dim, Value } from '../../graph/model.js';
import { formatDims } from '../../graph/shapes/dims.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import {
  convertTensor,
  elementCount,
  tensorOf,
  toNumbers,
  type TensorData,
} from '../../graph/tensor/tensor.js';
import { affineOf, meanSampler } from '../pictures/batch.js';
import type { PictureInput } from '../pictures/preprocessing.js';

/** An input of the model, and what it is for. */
export interface Need extends Value {
  /** Set for class labels. `classes` is known where each must be below it. */
  labels?: { classes?: number; ignored: readonly number[]; onePerSample: boolean };
  /** Set where the model says how pictures are prepared, which then holds for arrays of bytes too. */
  pictures?: PictureInput;
}

/** Makes some rows of an array into a feed. `indices` are their places in the array. */
export type Fit = (rows: TensorData, indices: ArrayLike<number>) => TensorData;

type Shape = Pick<TensorData, 'type' | 'dims'>;

function agrees(wanted: readonly Dim[], given: readonly number[]): boolean {
  return (
    wanted.length === given.length &&
    wanted.every((size, axis) => typeof size !== 'number' || size === given[axis])
  );
}

function channelsFirst({ type, dims: [n, h, w, c], data }: TensorData): TensorData {
  const moved = data.slice();
  for (let i = 0; i < data.length; i++) {
    const pixel = Math.floor(i / c);
    moved[(Math.floor(pixel / (h * w)) * c + (i % c)) * h * w + (pixel % (h * w))] = data[i];
  }
  return { type, dims: [n, c, h, w], data: moved };
}

/** The same shape, one that differs by an axis of 1, or pictures with their channels last. */
function shapeFit({ dims: wanted }: Need, { dims }: Shape): Fit | undefined {
  if (!wanted || isLoose(wanted) || (dims.length === 0 && wanted.length === 0)) return (rows) => rows;
  if (dims.length === 0 || wanted.length === 0) return undefined;
  const [sample, given] = [wanted.slice(1), dims.slice(1)];
  const forms = [given, [1, ...given], [...given, 1], ...(given.at(-1) === 1 ? [given.slice(0, -1)] : [])];
  const form = forms.find((sizes) => agrees(sample, sizes));
  if (form) return (rows) => ({ ...rows, dims: [rows.dims[0], ...form] });
  const isChannelsLast = given.length === 3 && given[2] === sample[0] && given[2] <= 4;
  return isChannelsLast && agrees(sample, [given[2], given[0], given[1]]) ? channelsFirst : undefined;
}

function isOneHot({ labels }: Need, { dims }: Shape): boolean {
  return !!labels?.onePerSample && dims.length === 2 && dims[1] > 1 && dims[1] === labels.classes;
}

export function canFit(need: Need, array: Shape): boolean {
  if (isOneHot(need, array)) return true;
  return !!shapeFit(need, array) && (!need.labels?.onePerSample || elementCount(array.dims.slice(1)) === 1);
}

function fromOneHot(subject: string, rows: TensorData, indices: ArrayLike<number>): TensorData {
  const [values, [count, classes]] = [toNumbers(rows), rows.dims];
  const labels = Array.from({ length: count }, (_, i) => {
    const row = values.slice(i * classes, (i + 1) * classes);
    if (row.includes(1) && row.filter((value) => value !== 0).length === 1) return row.indexOf(1);
    throw new InputError(
      `${subject} is not one-hot at sample ${indices[i]}. Give one class for each sample, or --task multi-label for several.`,
    );
  });
  return tensorOf('int32', [count], labels);
}

function checkWholeNumbers(
  subject: string,
  { name, labels }: Need,
  rows: TensorData,
  indices: ArrayLike<number>,
): void {
  const values = toNumbers(rows);
  const { classes, ignored = [] } = labels ?? {};
  const isLabel = (value: number): boolean =>
    classes === undefined || (value >= 0 && value < classes) || ignored.includes(value);
  const at = values.findIndex((value) => !Number.isInteger(value) || !isLabel(value));
  if (at < 0) return;
  const found = `${subject} holds ${Number(values[at].toPrecision(7))} at sample ${indices[Math.floor((at * indices.length) / values.length)]}`;
  if (!Number.isInteger(values[at]))
    throw new InputError(`${found}, and the input ${quote(name)} takes no fractions.`);
  throw new InputError(
    `${found}, and a label must lie from 0 to ${classes! - 1}. Count from 0, or give the number of classes with --classes.`,
  );
}

/** Bytes keep the order of their channels. */
function preprocessed(pictures: PictureInput, { dims, data }: TensorData): TensorData {
  const [channels, height, width] = pictures.layout === 'NCHW' ? dims.slice(1) : [dims[3], dims[1], dims[2]];
  const [area, values] = [height * width, new Float32Array(data.length)];
  const [channelStep, pixelStep] = pictures.layout === 'NCHW' ? [area, 1] : [1, channels];
  for (let channel = 0; channel < channels; channel++) {
    const [[factor, offset], meanAt] = [
      affineOf(pictures, channel),
      meanSampler(pictures, { width, height }, channel),
    ];
    for (let first = channel * channelStep; first < data.length; first += channels * area) {
      for (let pixel = 0, at = first; pixel < area; pixel++, at += pixelStep)
        values[at] =
          (Number(data[at]) - (meanAt?.(pixel % width, Math.floor(pixel / width)) ?? 0)) * factor + offset;
    }
  }
  return { type: 'float32', dims, data: values };
}

export function holdsPixels({ pictures }: Need, { type }: Shape): boolean {
  return !!pictures && type === 'uint8' && isFloat(pictures.type);
}

/** `subject` names the array in messages. */
export function fitArray(subject: string, need: Need, array: Shape): Fit {
  const oneHot = isOneHot(need, array);
  const reshape = shapeFit(need, oneHot ? { ...array, dims: array.dims.slice(0, 1) } : array);
  if (!reshape || !canFit(need, array)) {
    const wanted = need.labels?.onePerSample
      ? 'one label for each sample'
      : `${need.type}${formatDims(need.dims)}`;
    throw new InputError(
      `${subject} is ${array.type}${formatDims(array.dims)}, and the input ${quote(need.name)} takes ${wanted}.`,
    );
  }
  return (given, indices) => {
    let rows = reshape(oneHot ? fromOneHot(subject, given, indices) : given, indices);
    if (need.labels || (isFloat(rows.type) && !isFloat(need.type)))
      checkWholeNumbers(subject, need, rows, indices);
    if (holdsPixels(need, rows) && rows.dims.length === 4) rows = preprocessed(need.pictures!, rows);
    const fitted = convertTensor(rows, need.type);
    const isNarrowed = !isFloat(need.type) && need.type !== rows.type;
    const changed = isNarrowed
      ? toNumbers(rows).find((value, i) => value !== Number(fitted.data[i]))
      : undefined;
    if (changed !== undefined)
      throw new InputError(
        `${subject} holds ${changed}, which the ${need.type} input ${quote(need.name)} cannot.`,
      );
    return fitted;
  };
}
