// `run`, where pictures go in and classes or boxes come out.
import { mkdir } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import { pixelCount, spansOf, type Mask } from '../../data/masks/run-lengths.js';
import { warnOfFewBits } from '../../data/check/bit-depth.js';
import { colorOf } from '../../data/masks/tint.js';
import { batchOf, checkSizes, classifierView } from '../../data/pictures/batch.js';
import { findPictures, isPictureFile } from '../../data/files/node-tree.js';
import { openPicture, pictureHeader } from '../../data/pictures/node-picture.js';
import { PICTURE_EXTENSION, PICTURE_FORMATS, type Picture } from '../../data/pictures/picture.js';
import { describePreprocessing, pictureInputOf } from '../../data/pictures/preprocessing.js';
import { InputError, quote } from '../../graph/errors.js';
import { fileError, isFolder, writeFileAtomically } from '../../graph/files/node-files.js';
import type { Model } from '../../graph/model.js';
import { table } from '../../graph/table.js';
import { predictorFor } from '../../training/predictor/node-predictor.js';
import type { Prediction } from '../../training/tasks/parts/prediction.js';
import { TASKS } from '../../training/tasks/table.js';
import { refuseToOverwrite } from '../files.js';
import { sessionOptionsOf } from '../options.js';
import { drawBoxes } from '../picture/boxes.js';
import { note, print } from '../print.js';
import type { Feed, FeedFile } from './feeds.js';
import type { RunFlags } from './flags.js';
import type { Subject } from './model.js';

export interface PictureFile extends Picture {
  /** Its path from the folder that was named. */
  relative: string;
}

/** A smaller picture is enlarged, so that its captions leave something of it to see. */
const LEAST_DRAWN_SIDE = 512;
/** So many of a folder's pictures are checked for their depth. */
const PICTURES_SAMPLED = 8;
const DRAWN_EXTENSION = /\.(jpe?g|jpe|jfif|png|webp)$/i;

/** Undefined for a file of arrays. */
export async function picturesIn({ path, name }: FeedFile): Promise<PictureFile[] | undefined> {
  if (name !== undefined) return undefined;
  const isOne = !(await isFolder(path));
  if (isOne && !(await isPictureFile(path))) return undefined;
  const paths = isOne ? [basename(path)] : findPictures(path);
  if (paths.length === 0) throw new InputError(`${quote(path)} holds no ${PICTURE_FORMATS} picture.`);
  const pictures = paths.map((relative) => ({
    ...openPicture(isOne ? path : join(path, relative)),
    relative,
  }));
  for (const picture of pictures.slice(0, PICTURES_SAMPLED)) {
    const warning = (await pictureHeader(picture.name)).bits > 8 && (await warnOfFewBits(picture));
    if (!warning) continue;
    note(`Warning: ${warning}`);
    break;
  }
  return pictures;
}

/** Pictures as the array of an input. */
export async function pictureFeed(
  model: Model | undefined,
  pictures: readonly Picture[],
): Promise<[string, Feed]> {
  if (!model) throw new InputError('This file does not show how it takes pictures. Feed it arrays.');
  const input = pictureInputOf(model);
  note(describePreprocessing(input));
  const first = await classifierView(pictures[0], input);
  const { type, dims } = batchOf([first], input, first);
  const rows: Feed['array']['rows'] = async (indices) => {
    const views = await Promise.all(Array.from(indices, (index) => classifierView(pictures[index], input)));
    checkSizes(views, (place) => pictures[indices[place]].name, first, pictures[0].name);
    return batchOf(views, input, first);
  };
  return [
    input.input,
    { array: { type, dims: dims.with(0, pictures.length), rows }, subject: 'The batch of pictures' },
  ];
}

async function drawingPaths(pictures: readonly PictureFile[], target: string): Promise<string[]> {
  const isFile = PICTURE_EXTENSION.test(extname(target));
  if (isFile && pictures.length > 1)
    throw new InputError(`${quote(target)} holds one picture. Give --draw a folder for ${pictures.length}.`);
  if (isFile && !DRAWN_EXTENSION.test(target))
    throw new InputError(`--draw writes JPEG, PNG or WebP, and not ${quote(target)}.`);
  const paths = isFile
    ? [target]
    : pictures.map(({ relative }) =>
        join(target, DRAWN_EXTENSION.test(relative) ? relative : `${relative}.png`),
      );
  if (new Set(paths).size < paths.length)
    throw new InputError(
      'Two of the pictures have one name, so --draw would lose one. Name the folder that holds both.',
    );
  for (const [i, path] of paths.entries()) await refuseToOverwrite(path, [pictures[i].name]);
  return paths;
}

async function draw(picture: Picture, found: readonly Prediction[], path: string): Promise<void> {
  const pixels = await picture.read();
  const marks = found.map(({ label, name, score, box, mask }) => ({
    box,
    mask,
    caption: `${name} ${score.toFixed(2)}`,
    color: colorOf(label),
  }));
  const zoom = Math.ceil(LEAST_DRAWN_SIDE / Math.max(pixels.width, pixels.height));
  const format = /\.png$/i.test(path) ? 'png' : /\.webp$/i.test(path) ? 'webp' : 'jpeg';
  await mkdir(dirname(path), { recursive: true }).catch((cause: unknown) =>
    Promise.reject(fileError('write', path, cause)),
  );
  await writeFileAtomically(path, await drawBoxes(pixels, marks, zoom, format));
}

function describe(file: string, found: readonly Prediction[]): string[] {
  const percent = (score: number): string => `${(100 * score).toFixed(1)}%`;
  if (found.length === 0) return [`${file}: nothing reaches the threshold`];
  if (found[0].mask && !found[0].box) {
    const covered = (mask: Mask): number => pixelCount(spansOf(mask)) / (mask.size[0] * mask.size[1]);
    return [
      `${file}: ${found.map(({ name, mask }) => `${name} (${percent(covered(mask!))} of the pixels)`).join(', ')}`,
    ];
  }
  if (!found[0].box)
    return [`${file}: ${found.map(({ name, score }) => `${name} (${percent(score)})`).join(', ')}`];
  return [
    `${file}:`,
    ...table(
      found.map(({ name, score, box }) => [name, percent(score), box!.map(Math.round).join(', ')]),
      '  ',
    ),
  ];
}

export async function runPictures(
  { model, task, notes }: Subject,
  pictures: readonly PictureFile[],
  flags: RunFlags,
): Promise<void> {
  const { threshold, top, batchSize, output: file } = flags;
  const drawings = flags.draw === undefined ? [] : await drawingPaths(pictures, flags.draw);
  for (const text of [...notes, describePreprocessing(pictureInputOf(model!))]) note(text);
  const predictor = predictorFor(model!, { task, ...sessionOptionsOf(flags) });
  const found = await predictor
    .predict(pictures, { threshold, top, batchSize })
    .finally(() => predictor.release());
  const drawn = (threshold ?? top) === undefined ? TASKS[task].drawn : undefined;
  for (const [i, path] of drawings.entries()) await draw(pictures[i], drawn?.(found[i]) ?? found[i], path);
  const result = { pictures: pictures.map(({ name }, i) => ({ file: name, predictions: found[i] })) };
  if (file) await writeFileAtomically(file, JSON.stringify(result));
  const written = [file, flags.draw].filter(Boolean);
  print(flags.json, { ...result, file }, [
    ...pictures.flatMap(({ name }, i) => describe(name, found[i])),
    ...written.map((path) => `Wrote ${path}`),
  ]);
}
