// `npm run samples`: writes the pictures and the boxes that the tutorials train on.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { DetectionDataset } from '../../data/dataset.js';
import { withSharp } from '../../data/pictures/node-picture.js';
import { pictureOf, type Picture } from '../../data/pictures/picture.js';
import { range } from '../../graph/shapes/dims.js';
import { DIGIT_SIDE, type Digit } from './digits.js';
import { loadDigits } from './node-files.js';
import { SCENE_SIDE, sceneDataset } from './scenes.js';

const ROOT = 'out/samples';

async function writePng(picture: Picture, folder: string, name: string): Promise<void> {
  const { width, height, data } = await picture.read();
  mkdirSync(join(ROOT, folder), { recursive: true });
  await (
    await withSharp(data, { raw: { width, height, channels: 3 } })
  ).toFile(join(ROOT, folder, `${name}.png`));
}

async function writeClasses(folder: string, digits: readonly Digit[], each: number): Promise<void> {
  for (const label of new Set(digits.map((digit) => digit.label))) {
    const written = digits
      .filter((digit) => digit.label === label)
      .slice(0, each)
      .map(({ pixels }, index) => {
        const data = Uint8ClampedArray.from(pixels, (ink) => 255 * ink);
        return writePng(
          pictureOf({ width: DIGIT_SIDE, height: DIGIT_SIDE, data }),
          `digits/${folder}/${label}`,
          String(index),
        );
      });
    await Promise.all(written);
  }
}

async function writeCoco(name: string, { classes, samples }: DetectionDataset): Promise<void> {
  const scenes = range(0, samples.length).map((index) => samples.at(index)!);
  await Promise.all(scenes.map(({ picture }, id) => writePng(picture, `scenes/${name}`, String(id))));
  const annotations = scenes.flatMap(({ objects }, id) =>
    objects.map(({ label, box: [x1, y1, x2, y2] }) => ({
      image_id: id,
      category_id: label + 1,
      bbox: [x1, y1, x2 - x1, y2 - y1],
    })),
  );
  const file = {
    info: { description: 'Scenes made of MNIST digits (LeCun, Cortes and Burges)' },
    images: scenes.map((_, id) => ({
      id,
      file_name: `${name}/${id}.png`,
      width: SCENE_SIDE,
      height: SCENE_SIDE,
    })),
    annotations: annotations.map((own, index) => ({
      id: index + 1,
      ...own,
      area: own.bbox[2] * own.bbox[3],
      iscrowd: 0,
    })),
    categories: classes.map((name, label) => ({ id: label + 1, name })),
  };
  writeFileSync(join(ROOT, `scenes/${name}.json`), JSON.stringify(file));
}

const { training, unseen } = loadDigits();
await writeClasses('train', training, 150);
await writeClasses('test', unseen, 30);
await writeCoco('train', sceneDataset(training, 1000, 1));
await writeCoco('val', sceneDataset(unseen, 100, 2));
console.log(`Wrote ${ROOT}/digits and ${ROOT}/scenes.`);
