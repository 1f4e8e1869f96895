// Small datasets as tools lay them out. Each picture is of one grey level, by which a test can tell it from any other.
import { join } from 'node:path';
import { encode } from 'fast-png';
import type { Dataset } from '../../../data/dataset.js';
import { encodeCounts } from '../../../data/masks/run-lengths.js';
import { writeInto } from '../../support/pictures.js';

export type Layout = Record<string, string | Uint8Array>;

export const [WIDTH, HEIGHT] = [30, 20];

export const grey = (level: number, width = WIDTH, height = HEIGHT) =>
  encode({ width, height, channels: 1, data: new Uint8Array(width * height).fill(level) });

/** The levels in turn, over all pixels. */
export const mask = (...levels: number[]) =>
  encode({
    width: WIDTH,
    height: HEIGHT,
    channels: 1,
    data: Uint8Array.from({ length: WIDTH * HEIGHT }, (_, i) => levels[i % levels.length]),
  });

export function writeLayout(folder: string, layout: Layout): string {
  for (const [path, contents] of Object.entries(layout)) writeInto(join(folder, path), contents);
  return folder;
}

/** One line for each sample: its picture's level, then its labels by name. A page runs it too, so it stands alone. */
export async function linesOf(dataset: Dataset): Promise<string[]> {
  if (dataset.kind === 'arrays') return [...dataset.arrays.keys()];
  const lines: string[] = [];
  for (let index = 0; index < dataset.samples.length; index++) {
    const [sample, { classes }] = [dataset.samples.at(index)!, dataset];
    const labels =
      'objects' in sample
        ? sample.objects.map(({ label, box }) => `${classes[label]}@${box}`)
        : ('mask' in sample
            ? [...(await sample.mask.read()).data.subarray(0, 3)]
            : 'labels' in sample
              ? sample.labels
              : [sample.label]
          ).map((label) => classes[label] ?? '-');
    lines.push([(await sample.picture.read()).data[0], ...labels].join(' '));
  }
  return lines;
}

type Item = [name: string, x1: number, y1: number, x2: number, y2: number];

/** By their pictures' levels. */
const SCENES: Record<number, Item[]> = {
  1: [
    ['cat', 1, 2, 11, 9],
    ['dog', 7, 0, 30, 20],
  ],
  2: [['dog', 4, 5, 17, 16]],
  3: [['cat', 10, 3, 21, 14]],
};
const CLASSES = ['cat', 'dog'];

export const xml = (items: Item[], more = '') =>
  `<annotation>${more}<size><width>${WIDTH}</width><height>${HEIGHT}</height></size>${items
    .map(
      ([name, x1, y1, x2, y2]) =>
        `<object><name>${name}</name><bndbox><xmin>${x1}</xmin><ymin>${y1}</ymin><xmax>${x2}</xmax><ymax>${y2}</ymax></bndbox></object>`,
    )
    .join('\n')}</annotation>`;

const fractions = (label: string, points: number[]) =>
  [CLASSES.indexOf(label), ...points.map((value, i) => (value / (i % 2 ? HEIGHT : WIDTH)).toFixed(6))].join(
    ' ',
  );
const yolo = (level: number) =>
  SCENES[level]
    .map(([name, x1, y1, x2, y2]) => fractions(name, [(x1 + x2) / 2, (y1 + y2) / 2, x2 - x1, y2 - y1]))
    .join('\r\n');
const yoloPolygons = (level: number) =>
  SCENES[level].map(([name, x1, y1, x2, y2]) => fractions(name, [x1, y1, x2, y1, x2, y2])).join('\n');

const OUTLINES = {
  box: ([, x1, y1, x2, y2]: Item) => ({ bbox: [x1, y1, x2 - x1, y2 - y1], segmentation: [] }),
  polygon: ([, x1, y1, x2, y2]: Item) => ({ segmentation: [[x1, y1, x2, y1, x2, y2]] }),
  runs([, x1, y1, x2, y2]: Item) {
    const counts = [
      x1 * HEIGHT + y1,
      ...Array.from({ length: x2 - x1 }, () => [y2 - y1, HEIGHT - y2 + y1]).flat(),
    ];
    counts[counts.length - 1] = (WIDTH - x2 + 1) * HEIGHT - y2;
    return {
      bbox: [],
      segmentation: { size: [HEIGHT, WIDTH], counts: x1 % 2 ? counts : encodeCounts(counts) },
    };
  },
};

/** `files` has the level of each listed picture. */
export function coco(
  files: Record<string, number>,
  outline: keyof typeof OUTLINES = 'box',
  more: object = {},
): string {
  return JSON.stringify({
    images: Object.keys(files).map((file_name, id) => ({ id, file_name, width: WIDTH, height: HEIGHT })),
    categories: CLASSES.map((name, label) => ({ id: label + 1, name })),
    annotations: Object.values(files).flatMap((level, image_id) =>
      SCENES[level].map((item) => ({
        image_id,
        category_id: CLASSES.indexOf(item[0]) + 1,
        ...OUTLINES[outline](item),
      })),
    ),
    ...more,
  });
}

/** Three samples. The one to validate on has the name of another, unless `last` gives it one of its own. */
function three(
  train: string,
  val: string,
  files: (split: string, stem: string, level: number) => Layout,
  last = 'a',
): Layout {
  return { ...files(train, 'a', 1), ...files(train, 'b', 2), ...files(val, last, 3) };
}

const sheets = (split: string, stem: string, level: number) => ({
  [`${split}/${stem}.png`]: grey(level),
  [`${split}/${stem}.xml`]: xml(SCENES[level]),
});
const yoloFiles =
  (pattern: string, text = yolo) =>
  (split: string, stem: string, level: number) => ({
    [`${pattern.replace('KIND', 'images').replace('SPLIT', split)}/${stem}.png`]: grey(level),
    [`${pattern.replace('KIND', 'labels').replace('SPLIT', split)}/${stem}.txt`]: text(level),
  });
const picturesIn = (split: string, stem: string, level: number) => ({
  [`${split}/${stem}.png`]: grey(level),
});
const [TRAIN, VAL] = [{ 'a.png': 1, 'b.png': 2 }, { 'a.png': 3 }];
const under = (folder: string, layout: Layout) =>
  Object.fromEntries(Object.entries(layout).map(([path, file]) => [`${folder}/${path}`, file]));

const VOC = {
  ...three(
    '',
    '',
    (_, stem, level) => ({
      [`JPEGImages/${stem}.png`]: grey(level),
      [`Annotations/${stem}.xml`]: xml(SCENES[level], '<filename>b.png</filename>'),
      [`SegmentationClass/${stem}.png`]: mask(0, 1),
    }),
    'c.1',
  ),
  'ImageSets/Main/train.txt': 'a\r\nb\r\n',
  'ImageSets/Main/val.txt': 'c.1',
  'ImageSets/Main/trainval.txt': 'a\nb\nc.1\n',
  'ImageSets/Main/train_val.txt': 'a -1\nb 1\n',
};

const BOXES: Record<string, Layout> = {
  'Pascal VOC': VOC,
  'Pascal VOC in its devkit': under('VOCdevkit/VOC2007', VOC),
  'XML beside the pictures': three('Training', 'valid', sheets),
  'XML in folders of any name, with lists': {
    ...three(
      '',
      '',
      (_, stem, level) => ({
        [`shots/${stem}.png`]: grey(level),
        [`sheets/${stem}.XML`]: xml(SCENES[level]),
      }),
      'c',
    ),
    'train.txt': './shots/a.png ./sheets/a.XML\nb',
    'val.txt': 'c.png',
  },
  "Ultralytics' YOLO": {
    ...three('train', 'val', yoloFiles('KIND/SPLIT')),
    'pets.yaml':
      'path: ../datasets/pets\ntrain: images/train\nval: [images/val]\ntest:\nnames:\n  1: dog\n  0: cat\ndownload: |\n  rm -rf x\n',
  },
  "Roboflow's YOLO, with polygons": {
    ...three('train', 'valid', yoloFiles('SPLIT/KIND', yoloPolygons)),
    'data.yaml':
      "train: ../train/images\nval: ../valid/images\ntest: ../test/images\nnc: 2\nnames: ['cat', 'dog']\nroboflow:\n  version: 1\n",
    'README.roboflow.txt': '3 images',
  },
  "YOLO with another machine's paths": {
    ...three('train', 'val', yoloFiles('SPLIT/KIND')),
    'data.yaml': 'train: C:\\pets\\train\\images\nval: /content/pets/val/images/\nnames: [cat, dog]',
  },
  'YOLO with lists of pictures': {
    ...three('all', 'all', yoloFiles('KIND/SPLIT'), 'c'),
    'data.yaml': 'train: one.txt\nval: two.txt\nnames: [cat, dog]',
    'one.txt': './images/all/a.png\n./images/all/b.png',
    'two.txt': 'data/images/all/c.png',
  },
  'YOLO with classes.txt': {
    ...three('train', 'validation', yoloFiles('KIND/SPLIT')),
    'classes.txt': 'cat\ndog\n',
  },
  Darknet: {
    ...three('obj', 'obj', yoloFiles('SPLIT'), 'c'),
    'obj.names': 'cat\ndog',
    'train.txt': 'data/obj/a.png\ndata/obj/b.png',
    'valid.txt': 'data/obj/c.png',
  },
  "COCO's own": {
    ...three('train2017', 'val2017', picturesIn),
    'annotations/instances_train2017.json': coco(TRAIN, 'polygon'),
    'annotations/instances_val2017.json': coco(VAL, 'runs'),
    'annotations/captions_val2017.json': coco(VAL),
  },
  "Roboflow's COCO": {
    ...three('train', 'valid', picturesIn),
    'train/_annotations.coco.json': coco(TRAIN, 'runs'),
    'valid/_annotations.coco.json': coco(VAL),
  },
  'COCO with namesakes above its pictures': {
    ...three('images/train', 'images/val', picturesIn),
    'images/a.png': grey(9),
    'images/b.png': grey(9),
    'train.json': coco(TRAIN),
    'val.json': coco(VAL),
  },
};

const inClasses = (train: string, val: string) =>
  three(train, val, (split, stem, level) => ({
    [`${split.replace('CLASS', level === 2 ? 'dog' : 'cat')}/${stem}.png`]: grey(level),
  }));

const CLASS_FOLDERS: Record<string, Layout> = {
  'train and val': inClasses('train/CLASS', 'val/CLASS'),
  'other spellings, and a test set with no labels': {
    ...inClasses('TrainingSet/CLASS', 'Validation data/CLASS/more'),
    'test/a.png': grey(9),
  },
  'folders that archives left': inClasses('pets/seg_train/seg_train/CLASS', 'pets/seg_val/seg_val/CLASS'),
  'splits within classes': inClasses('CLASS/train', 'CLASS/dev'),
  'captions and a table beside them': {
    ...inClasses('train/CLASS', 'val/CLASS'),
    'train/cat/a.txt': '2 cats',
    'info.json': '{}',
    'pets.csv': 'filepaths,labels\ntrain/cat/a.png,cat\ntrain/dog/b.png,dog',
  },
  'a table with one label each': {
    ...three('images', 'images', picturesIn, 'c'),
    'train.csv': 'id,label\na,cat\nb,dog',
    'val.csv': 'id,label\nc,cat',
  },
};

const LEVELS: Record<number, number[]> = { 1: [0, 1, 255], 2: [2, 2, 0], 3: [1, 0, 0] };
const masked =
  (pictures: string, masks: string, suffix = '') =>
  (split: string, stem: string, level: number) => ({
    [`${pictures.replace('SPLIT', split)}/${stem}.png`]: grey(level),
    [`${masks.replace('SPLIT', split)}/${stem}${suffix}.png`]: mask(...LEVELS[level]),
  });
const NAMES = { 'classes.txt': 'ground\ncat\ndog' };

const MASKS: Record<string, Layout> = {
  'masks within splits': { ...three('train', 'val', masked('SPLIT/images', 'SPLIT/masks')), ...NAMES },
  'splits within masks': {
    ...three('training', 'validation', masked('images/SPLIT', 'annotations/SPLIT', '_mask')),
    ...NAMES,
  },
  "SegNet's masks": { ...three('train', 'val', masked('SPLIT', 'SPLITannot')), ...NAMES },
  "CVAT's masks": {
    ...three('', '', masked('JPEGImages', 'SegmentationClass'), 'c'),
    'SegmentationObject/a.png': mask(7),
    'ImageSets/Segmentation/train.txt': 'a\nb',
    'ImageSets/Segmentation/val.txt': 'c',
    'labelmap.txt': '# label:color_rgb:parts:actions\nground:0,0,0::\ncat:9,9,9::\ndog:1,2,3::\n',
  },
  "Roboflow's masks": {
    ...three('train', 'valid', masked('SPLIT', 'SPLIT', '_mask')),
    ...Object.fromEntries(
      ['train', 'valid'].map((split) => [
        `${split}/_classes.csv`,
        'Pixel Value, Class\n0, ground\n1, cat\n2, dog',
      ]),
    ),
  },
};

const FLAT = three('images', 'images', picturesIn, 'c');

const TABLES: Record<string, Layout> = {
  'lists of labels': {
    ...FLAT,
    'train.csv': 'file,labels\na.png,"dog, cat"\nb.png,dog',
    'val.csv': 'file,labels\nc.png,',
  },
  "Kaggle's tags": {
    ...FLAT,
    'train_v2.csv': 'image_name,tags\na,cat dog\nb,dog',
    'valid.csv': 'image_name,tags\nc,',
    'sample.csv': 'image_name,tags\nz,cat',
  },
  "Roboflow's columns": {
    ...three('train', 'valid', picturesIn),
    'train/_classes.csv': 'filename, cat, dog\na.png, 1, 1\nb.png, 0, 1',
    'valid/_classes.csv': 'filename, dog, cat\na.png, 0, 0',
  },
  "pandas' lists, with a column of splits": {
    ...FLAT,
    'labels.csv': `,path,tags,split,width\n0,images/a.png,"['cat', 'dog']",train,30\n1,images/b.png,['dog'],train,30\n2,images/c.png,[],val,30`,
  },
  'a row for each label, from a spreadsheet': {
    ...FLAT,
    'train.csv': Buffer.from(
      '\ufeffPets;\r\nPicture;Label\r\na.png;cat\r\n;\r\nb.png;dog\r\na.png;dog\r\n',
      'utf16le',
    ),
    'val.tsv': 'c.png\t',
  },
  'no headings': { ...FLAT, 'train.csv': 'a.png,cat,dog\nb.png,dog', 'val.csv': 'c.png,' },
};

const each = (layouts: Record<string, Layout>, lines: string[][]) =>
  Object.entries(layouts).map(([name, layout]) => ({ name, layout, lines }));

/** With the lines of the split to train on, and of the one to validate on. */
export const LAYOUTS = [
  ...each(BOXES, [['1 cat@1,2,11,9 dog@7,0,30,20', '2 dog@4,5,17,16'], ['3 cat@10,3,21,14']]),
  ...each(CLASS_FOLDERS, [['1 cat', '2 dog'], ['3 cat']]),
  ...each(MASKS, [['1 ground cat -', '2 dog dog ground'], ['3 cat ground ground']]),
  ...each(TABLES, [['1 cat dog', '2 dog'], ['3']]),
];
