// The flags that say how pictures become a model's input, and what its classes are called.
import { InvalidArgumentError, Option, type Command } from 'commander';
import { readMeanPicture } from '../converters/readers/caffe/mean.js';
import { parseClassNames } from '../data/formats/class-names.js';
import { InputError, quote } from '../graph/errors.js';
import { CHANNEL_ORDERS, type Preprocessing } from '../graph/metadata/pictures.js';
import { withoutUndefined } from '../graph/option-checks.js';
import { range } from '../graph/shapes/dims.js';
import { readWith } from './files.js';
import { integer } from './options.js';

export interface PictureFlags extends Partial<
  Pick<Preprocessing, 'size' | 'resize' | 'channels' | 'scale' | 'deviation'>
> {
  mean?: string;
  classes?: string;
}

const MOST_CLASSES = 1_000_000;

export function parseSize(text: string): [number, number] {
  const [, height, width = height] = /^([1-9]\d{0,4})(?:[x,]([1-9]\d{0,4}))?$/i.exec(text) ?? [];
  if (!height) throw new InvalidArgumentError('Write it as HEIGHTxWIDTH, such as 224x224.');
  return [Number(height), Number(width)];
}

function numbersIn(text: string): number[] | undefined {
  const numbers = text.split(',').map((item) =>
    item
      .split('/')
      .map((part) => Number(part.trim() || NaN))
      .reduce((a, b) => a / b),
  );
  return numbers.every(Number.isFinite) ? numbers : undefined;
}

export function parsePositives(text: string): number[] {
  const numbers = numbersIn(text);
  if (numbers?.every((value) => value > 0)) return numbers;
  throw new InvalidArgumentError('Give numbers above 0, such as 0.5 or 1/255.');
}

function parseScale(text: string): number {
  if (text.includes(',')) throw new InvalidArgumentError('Give one number, such as 0.5 or 1/255.');
  return parsePositives(text)[0];
}

export function addPictureFlags(command: Command): Command {
  return command
    .optionsGroup('Pictures (default: as the model says):')
    .option('--size <HEIGHTxWIDTH>', 'what the model is given', parseSize)
    .option(
      '--resize <side>',
      'first scale the shorter side to this, then cut --size from the middle',
      integer(1),
    )
    .addOption(new Option('--channels <order>', 'default: RGB').choices(CHANNEL_ORDERS))
    .option(
      '--scale <factor>',
      'a pixel becomes (pixel * scale - mean) / deviation (default: 1/255)',
      parseScale,
    )
    .option('--mean <numbers|file>', 'one number, one for each channel, or a mean.binaryproto')
    .option('--deviation <numbers>', 'one number, or one for each channel', parsePositives)
    .option('--classes <file|count>', 'a text file with a name on each line, or how many there are');
}

async function readClasses(flag: string): Promise<string[]> {
  if (!/^\d+$/.test(flag)) return readWith(flag, parseClassNames);
  if (Number(flag) > 0 && Number(flag) <= MOST_CLASSES) return range(0, Number(flag)).map(String);
  throw new InputError(`--classes ${quote(flag)} must be a file, or a number from 1 to ${MOST_CLASSES}.`);
}

export async function readPictureFlags({
  size,
  resize,
  channels,
  scale,
  deviation,
  mean,
  classes,
}: PictureFlags): Promise<{ pictures: Partial<Preprocessing>; classes?: string[] }> {
  const numbers = mean === undefined ? undefined : numbersIn(mean);
  const meanPicture = mean === undefined || numbers ? undefined : await readWith(mean, readMeanPicture);
  return {
    pictures: withoutUndefined({ size, resize, channels, scale, deviation, mean: numbers, meanPicture }),
    classes: classes === undefined ? undefined : await readClasses(classes),
  };
}
