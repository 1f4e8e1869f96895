// Pictures with plain shapes in them, in memory and on the disk.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import sharp from 'sharp';
import type { Annotation, Box, DetectionDataset, PictureDataset } from '../../data/dataset.js';
import { intersection } from '../../data/detection/boxes.js';
import { pictureOf, type Picture } from '../../data/pictures/picture.js';
import { range } from '../../graph/shapes/dims.js';
import { Random } from './random.js';

export const COLORS = ['red', 'green', 'blue'];

/** A dark picture with a block of the colour of each object's label. */
export function painted(
  width: number,
  height: number,
  objects: readonly Annotation[],
  random: Random,
): Picture {
  const data = Uint8Array.from({ length: 3 * width * height }, () => random.int(0, 60));
  for (const { label, box } of objects) {
    for (const y of range(box[1], box[3]))
      for (const x of range(box[0], box[2])) data[3 * (y * width + x) + label] = 240;
  }
  return pictureOf({ width, height, data });
}

export function colorPictures(count: number, seed: number, classes = COLORS): PictureDataset {
  const random = new Random(seed);
  const samples = range(0, count).map((index) => {
    const label = index % classes.length;
    return {
      label,
      picture: painted(8, 8, [{ label: COLORS.indexOf(classes[label]), box: [1, 1, 7, 7] }], random),
    };
  });
  return { kind: 'pictures', name: 'colors', classes, samples };
}

/** Of mixed sizes, with up to two red or green blocks each. */
export function blockScenes(count: number, seed: number): DetectionDataset {
  const random = new Random(seed);
  const samples = range(0, count).map((index) => {
    const [width, height] = random.pick([
      [64, 64],
      [64, 56],
      [60, 64],
    ]);
    const objects: Annotation[] = [];
    for (let tries = index % 8 ? 2 : 0; tries > 0; tries--) {
      const [across, down] = [random.int(22, 38), random.int(22, 38)];
      const [x, y] = [random.int(0, width - across), random.int(0, height - down)];
      const box: Box = [x, y, x + across, y + down];
      if (objects.every((other) => !intersection(other.box, box)))
        objects.push({ label: random.int(0, 1), box });
    }
    return { id: 10 + 3 * index, objects, picture: painted(width, height, objects, random) };
  });
  return { kind: 'boxes', name: 'scenes', classes: COLORS.slice(0, 2), ids: [3, 7], samples };
}

export async function pngOf(picture: Picture): Promise<Buffer> {
  const { width, height, data } = await picture.read();
  return sharp(data, { raw: { width, height, channels: 3 } })
    .png()
    .toBuffer();
}

export function writeInto(path: string, contents: string | Uint8Array): string {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, contents);
  return path;
}

export async function writeClassFolders(
  folder: string,
  { classes, samples }: PictureDataset,
): Promise<string> {
  for (const index of range(0, samples.length)) {
    const { picture, label } = samples.at(index)!;
    writeInto(join(folder, classes[label], `${index}.png`), await pngOf(picture));
  }
  return folder;
}

/** COCO's JSON for the scenes, whose pictures are `FOLDER/INDEX.png`. */
export async function cocoOf({ classes, ids, samples }: DetectionDataset, folder: string) {
  const all = range(0, samples.length).map((index) => samples.at(index)!);
  const annotations = all.flatMap(({ id, objects }) =>
    objects.map(({ label, crowd, area, box: [x1, y1, x2, y2] }) => ({
      image_id: id,
      category_id: ids![label],
      bbox: [x1, y1, x2 - x1, y2 - y1],
      area: area ?? (x2 - x1) * (y2 - y1),
      iscrowd: Number(!!crowd),
    })),
  );
  return {
    info: {},
    images: await Promise.all(
      all.map(async ({ id, picture }, index) => ({
        id,
        file_name: `${folder}/${index}.png`,
        ...(await picture.size()),
      })),
    ),
    annotations: annotations.map((annotation, index) => ({ id: index + 1, ...annotation })),
    categories: classes.map((name, label) => ({ id: ids![label], name })),
  };
}

export async function writeCoco(root: string, name: string, data: DetectionDataset): Promise<string> {
  for (const index of range(0, data.samples.length))
    writeInto(join(root, name, `${index}.png`), await pngOf(data.samples.at(index)!.picture));
  return writeInto(join(root, `${name}.json`), JSON.stringify(await cocoOf(data, name)));
}
