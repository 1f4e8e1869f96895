// Works out how pictures become a model's input: from the user, then from the model's metadata, then from its shape.
import { InputError, quote } from '../../graph/errors.js';
import { checkClassCount } from '../../graph/metadata/detections.js';
import { CHANNEL_ORDERS, CLASSES, PICTURES, type Preprocessing } from '../../graph/metadata/pictures.js';
import type { Dim, Model, Value } from '../../graph/model.js';
import {
  BOOLEAN,
  checkOptions,
  checkValue,
  listOf,
  NAME,
  NUMBER,
  OBJECT,
  oneOf,
  POSITIVE,
  POSITIVE_COUNT,
  quoteAll,
  withoutUndefined,
} from '../../graph/option-checks.js';
import { formatDims } from '../../graph/shapes/dims.js';
import { isFloat, type DataType } from '../../graph/tensor/data-type.js';

/** Preprocessing with all that the input itself decides. */
export interface PictureInput extends Preprocessing {
  type: DataType;
}

const CHECKS = {
  input: NAME,
  layout: oneOf(['NCHW', 'NHWC']),
  channels: oneOf(CHANNEL_ORDERS),
  size: {
    expected: 'a height and a width',
    accepts: (size: unknown) => listOf(POSITIVE_COUNT).accepts(size) && (size as unknown[]).length === 2,
  },
  resize: POSITIVE_COUNT,
  cropFraction: POSITIVE,
  longestSide: POSITIVE_COUNT,
  stretch: BOOLEAN,
  multiple: POSITIVE_COUNT,
  padding: listOf(NUMBER),
  scale: POSITIVE,
  mean: listOf(NUMBER),
  deviation: listOf(POSITIVE),
  meanPicture: OBJECT,
};

/** A detector's own sides give way to a size, and its longest keeps its proportion to a new shorter one. */
function outdatedSides(
  { resize, longestSide }: Partial<Preprocessing> = {},
  given: Partial<Preprocessing>,
): Partial<Preprocessing> {
  if (!resize || !longestSide) return {};
  if (given.resize) return { longestSide: Math.round((longestSide * given.resize) / resize) };
  return given.size ? { resize: undefined, longestSide: undefined } : {};
}

/** Adds what the user says to what the model's metadata does. */
export function statePreprocessing(model: Model, given: Partial<Preprocessing> = {}): void {
  checkOptions('pictures', given, CHECKS);
  if (Object.keys(withoutUndefined(given)).length === 0) return;
  // One kind of mean replaces the other.
  const replaced = given.mean ? { meanPicture: undefined } : given.meanPicture ? { mean: undefined } : {};
  const stated = PICTURES.read(model);
  PICTURES.write(model, {
    ...stated,
    ...replaced,
    ...outdatedSides(stated, given),
    ...withoutUndefined(given),
  });
  checkAgainstInput(model, pixelInputOf(model));
}

/** Keeps the user's word on the pictures and the classes in the model. */
export function stateInputs(
  model: Model,
  { pictures, classes }: { pictures?: Partial<Preprocessing>; classes?: readonly string[] },
): void {
  checkValue('classes', classes, listOf(NAME));
  checkClassCount(model, classes);
  statePreprocessing(model, pictures);
  if (classes) CLASSES.write(model, { names: classes });
}

function findInput({ graph }: Model, name?: string): Value {
  const images = graph.inputs.filter((input) =>
    name === undefined ? input.dims?.length === 4 : input.name === name,
  );
  if (images.length > 0 && (images[0].dims?.length ?? 4) === 4) return images[0];
  throw new InputError(
    `The model has no input ${name === undefined ? '' : `${quote(name)} `}with the four axes of a batch of pictures. ` +
      `Its inputs are ${quoteAll(graph.inputs.map((input) => input.name + formatDims(input.dims)))}.`,
  );
}

function channelsAndSides(dims: readonly Dim[] = [], layout: Preprocessing['layout']): Dim[] {
  return (layout === 'NCHW' ? [1, 2, 3] : [3, 1, 2]).map((axis) => dims[axis]);
}

/** Enough for arrays of pixels, which may have any size and any number of channels. */
export function pixelInputOf(model: Model): PictureInput {
  const stated = PICTURES.read(model) ?? {};
  const { name, type, dims = [] } = findInput(model, stated.input);
  const isChannels = (axis: number): boolean => dims[axis] === 1 || dims[axis] === 3;
  const layout = stated.layout ?? (isChannels(3) && !isChannels(1) ? 'NHWC' : 'NCHW');
  const [count, ...sides] = channelsAndSides(dims, layout);
  const channels = count === 1 ? 'grey' : (stated.channels ?? 'RGB');
  const size = stated.size ?? (sides.every(Number.isInteger) ? (sides as [number, number]) : undefined);
  const { scale = isFloat(type) ? 1 / 255 : 1, mean = [], deviation = [], cropFraction } = stated;
  const cropped = size && cropFraction ? { resize: Math.floor(Math.max(...size) / cropFraction) } : {};
  return { ...cropped, ...stated, input: name, type, layout, channels, size, scale, mean, deviation };
}

/** Refuses settings that contradict the input. */
function checkAgainstInput(model: Model, found: PictureInput): void {
  const { input, type, layout, channels, size, scale, mean, deviation, meanPicture } = found;
  const { dims } = findInput(model, input);
  const [fixed, ...sides] = channelsAndSides(dims, layout);
  const count = typeof fixed === 'number' ? fixed : channels === 'grey' ? 1 : 3;
  const subject = `The input ${quote(input)} is ${type}${formatDims(dims)}`;
  if (count === 3 && channels === 'grey')
    throw new InputError(`${subject}, so its channels must be RGB or BGR.`);
  if (sides.some((side, i) => size && typeof side === 'number' && side !== size[i]))
    throw new InputError(
      `${subject}, which does not take pictures of ${size!.join('x')}. Convert it with open sizes.`,
    );
  for (const [field, { length }] of Object.entries({ mean, deviation })) {
    if (length > 1 && length !== count)
      throw new InputError(
        `${subject}, and the ${field} has ${length} numbers. Give one, or one for each channel.`,
      );
  }
  if (!isFloat(type) && (scale !== 1 || mean.length + deviation.length > 0 || meanPicture))
    throw new InputError(`${subject}, and takes pixels as they are. Give no scale, mean or deviation.`);
}

export function pictureInputOf(model: Model): PictureInput {
  const found = pixelInputOf(model);
  const [count] = channelsAndSides(findInput(model, found.input).dims, found.layout);
  if (typeof count === 'number' && count !== 1 && count !== 3)
    throw new InputError(
      `The input ${quote(found.input)} has ${count} channels, and pictures have 1 or 3. Feed it from an .npz file.`,
    );
  checkAgainstInput(model, found);
  return found;
}

/** One line for a person. */
export function describePreprocessing({
  input,
  channels,
  size,
  resize,
  longestSide,
  scale,
  mean,
  deviation,
  meanPicture,
}: Preprocessing): string {
  const short = (values: readonly number[]): string =>
    values.map((value) => Number(value.toPrecision(4))).join(',');
  const parts = [
    size && `--size ${size.join('x')}`,
    resize && `--resize ${resize}`,
    longestSide && `(the longer side at most ${longestSide})`,
    `--channels ${channels}`,
    `--scale ${scale < 1 ? `1/${short([1 / scale])}` : scale}`,
    mean.length > 0 && `--mean ${short(mean)}`,
    deviation.length > 0 && `--deviation ${short(deviation)}`,
    meanPicture && 'and a mean picture',
  ];
  return `Pictures become ${quote(input)} with ${parts.filter(Boolean).join(' ')}.`;
}
