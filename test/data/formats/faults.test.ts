import { symlinkSync } from 'node:fs';
import { join, sep } from 'node:path';
import { encode } from 'fast-png';
import sharp from 'sharp';
import { describe, expect, it } from 'vitest';
import type { CheckOptions } from '../../../data/check/check.js';
import { describeDataset } from '../../../data/check/describe.js';
import { matchClasses, type DetectionDataset } from '../../../data/dataset.js';
import { checkDataset, openDataset } from '../../../data/node-dataset.js';
import { roleOf } from '../../../data/reading/splits.js';
import { range } from '../../../graph/shapes/dims.js';
import { temporaryFolder, withSlashes } from '../../custom-ops/node/helpers.js';
import { coco, grey, HEIGHT, linesOf, mask, WIDTH, writeLayout, xml, type Layout } from './layouts.js';

const folder = temporaryFolder();
let count = 0;
const written = (layout: Layout) => writeLayout(join(folder, `set${count++}`), layout);

/** The report with paths from the root, which it calls `.`, and the first split. */
async function check(layout: Layout, options: CheckOptions = {}, inner = '') {
  const root = written(layout);
  const { report, datasets } = await checkDataset(join(root, inner), options);
  const short: typeof report = JSON.parse(JSON.stringify(report), (_, value) =>
    typeof value === 'string' ? withSlashes(value.replaceAll(root + sep, '').replaceAll(root, '.')) : value,
  );
  return {
    ...short,
    data: datasets[0] as DetectionDataset,
    lines: report.errors.length > 0 ? [] : await linesOf(datasets[0]),
  };
}
const matching = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));
const levelsOf = ({ lines }: { lines: string[] }) => lines.map((line) => parseInt(line));
const boxes = (...all: number[][]) => ({
  'a.png': grey(1),
  'set.json': coco({ 'a.png': 1 }, 'box', {
    annotations: all.map((bbox) => ({ image_id: 0, category_id: 1, bbox })),
  }),
});

describe('a picture is never taken for another', () => {
  const three = coco({ 'a.png': 1, 'one/a.png': 2, 'two/a.png': 3 });

  it.each<[string, Layout, RegExp]>([
    [
      'whose folder is there',
      { 'set.json': three, 'a.png': grey(1), 'one/a.png': grey(2), 'two/b.png': grey(9) },
      /'two\/a.png', which is missing/,
    ],
    [
      'whose folder is gone',
      { 'set.json': three, 'a.png': grey(1), 'one/a.png': grey(2) },
      /'two\/a.png', which is missing/,
    ],
    [
      'that is the only one',
      { 'set.json': coco({ 'two/a.png': 3 }), 'a.png': grey(1), 'two/b.png': grey(9) },
      /'two\/a.png', which is not in/,
    ],
    [
      'of folders that were merged',
      { 'set.json': coco({ '/x/a.png': 1, '/y/a.png': 2 }), 'a.png': grey(1) },
      /lists '\/x\/a.png' and '\/y\/a.png', and only 'a.png'/,
    ],
    [
      "of a split's folder",
      {
        'val.json': coco({ 'a.png': 1, 'b.png': 2 }),
        'images/val/a.png': grey(1),
        'images/a.png': grey(9),
        'images/b.png': grey(9),
      },
      /'b.png', which is missing/,
    ],
    [
      'of another split',
      { 'val.json': coco({ 'a.png': 1 }), 'train/a.png': grey(9) },
      /'a.png', which is not in/,
    ],
    [
      'in one of two folders',
      { 'set.json': coco({ 'a.png': 1 }), 'x/a.png': grey(1), 'y/a.png': grey(9) },
      /Both 'x' and 'y' have pictures/,
    ],
    [
      'in a table',
      { 'set.csv': 'id,labels\na,x;y\nb,x', 'a.png': grey(1), 'a.jpg': grey(9), 'b.png': grey(2) },
      /'a', which is missing/,
    ],
    [
      'of an XML file',
      {
        'a.xml': xml([], '<filename>b.png</filename>'),
        'b.xml': xml([['cat', 1, 1, 9, 9]]),
        'b.png': grey(2),
      },
      /picture of 'a.xml' is missing/,
    ],
    [
      'of a YOLO file',
      { 'a.txt': '0 .5 .5 .5 .5', 'a.png': grey(1), 'a.jpg': grey(9) },
      /'a.txt' may belong to 'a.jpg' or to 'a.png'/,
    ],
  ])('%s', async (_, layout, message) => {
    expect((await check(layout)).errors).toContainEqual(expect.stringMatching(message));
    await expect(openDataset(written(layout))).rejects.toThrow();
  });

  it('but is found in another Unicode form or letter case, or where --images says', async () => {
    const listed = { 'set.json': coco({ 'été/é.png': 1, 'B.PNG': 2 }) };
    const pictures = { ['été/é.png'.normalize('NFD')]: grey(1), 'b.png': grey(2) };
    expect(levelsOf(await check({ ...listed, ...pictures }))).toEqual([1, 2]);
    expect(
      levelsOf(await check({ ...listed, 'b.png': grey(9) }, { images: written(pictures) }, 'set.json')),
    ).toEqual([1, 2]);
  });

  it('and the name within an XML file decides what its own does not', async () => {
    const sheet = (name: string) => xml([['cat', 1, 1, 9, 9]], `<filename>C:\\x\\${name}</filename>`);
    expect(
      levelsOf(
        await check({
          'a.xml': sheet('a.png'),
          'a.jpg': grey(9),
          'a.png': grey(1),
          'b.xml': sheet('c.png'),
          'c.png': grey(2),
        }),
      ),
    ).toEqual([1, 2]);
  });
});

describe('one name is one class', () => {
  const withGroup = (name: string, supercategory?: string) => ({
    'a.png': grey(1),
    'set.json': coco({ 'a.png': 1 }, 'box', {
      categories: [
        { id: 0, name, supercategory: 'none' },
        { id: 1, name: 'cat', supercategory },
        { id: 2, name: 'dog', supercategory },
      ],
    }),
  });

  it.each([withGroup('dog'), withGroup('dog', 'dog'), withGroup('pets', 'pets')])(
    "with Roboflow's group (%#)",
    async (layout) =>
      expect((await check(layout)).data).toMatchObject({ classes: ['cat', 'dog'], ids: [1, 2] }),
  );

  it('in folders, in tables, in YOLO names and in a model', async () => {
    const [composed, decomposed] = ['é', 'é'.normalize('NFD')];
    const folders = await check({
      [`${composed}/a.png`]: grey(1),
      [`${decomposed}/b.png`]: grey(2),
      'f/c.png': grey(3),
    });
    expect([folders.classes, folders.splits[0].counts]).toEqual([
      ['f', 'é'],
      [1, 2],
    ]);
    expect(
      (await check({ 'a.png': grey(1), 'set.csv': `file,labels\na.png,${composed};${decomposed}` })).lines,
    ).toEqual(['1 é']);
    const yolo = await check({
      'a.png': grey(1),
      'a.txt': '2 .5 .5 1 1',
      'classes.txt': `${composed}\nx\n${decomposed}`,
    });
    expect([yolo.classes, yolo.lines]).toEqual([['é', 'x'], ['1 é@0,0,30,20']]);
    expect(matchClasses(folders.data, [decomposed, 'f', decomposed], 3)).toEqual([1, 2]);
  });

  it('in a model that learnt a group and its one class of the same name', () =>
    expect(
      matchClasses({ kind: 'boxes', name: '', classes: ['dog'], samples: [] }, ['dog', 'dog'], 2),
    ).toEqual([1]));

  // Elsewhere they would be one folder.
  it.runIf(process.platform === 'linux')('and names that differ only in case get a warning', async () =>
    expect((await check({ 'Cat/a.png': grey(1), 'cat/b.png': grey(2) })).warnings).toEqual(
      matching(/'Cat', 'cat' are taken for different/),
    ),
  );
});

describe('splits', () => {
  const classesIn = (...splits: string[]) =>
    Object.fromEntries(
      splits.flatMap((split) => ['x', 'y'].map((name) => [`${split}/${name}/a.png`, grey(1)])),
    );
  const namesFor = async (options: CheckOptions, ...splits: string[]) =>
    (await check(classesIn(...splits), options)).splits.map(({ name }) => name);

  it('are known by their names', () =>
    expect(
      [
        'Train',
        'train2017',
        'seg_test',
        'valset',
        'train_val',
        'ValidationSet',
        'interval',
        'trainer',
        'contest',
      ].map((name) => roleOf(name)),
    ).toEqual(['train', 'train', 'test', 'val', 'trainval', 'val', undefined, undefined, undefined]));

  it('are picked by purpose, and training never validates on the test split or on itself', async () => {
    expect(await namesFor({ purpose: 'training' }, 'test', 'train')).toEqual(['train']);
    expect(await namesFor({ purpose: 'evaluation' }, 'test', 'train')).toEqual(['test']);
    expect(await namesFor({ purpose: 'evaluation' }, 'test', 'train', 'valid')).toEqual(['valid']);
    expect(await namesFor({ purpose: 'training', split: 'trainval' }, 'trainval', 'val')).toEqual([
      'trainval',
    ]);
    expect(await namesFor({ purpose: 'training', validation: false }, 'train', 'val')).toEqual(['train']);
    const years = ['train2014', 'train2017', 'val2014', 'val2017'];
    expect(await namesFor({ purpose: 'training', split: 'train2017' }, ...years)).toEqual([
      'train2017',
      'val2017',
    ]);
    await expect(namesFor({ purpose: 'training' }, ...years)).rejects.toThrow(
      /Pick one for training with --split/,
    );
    await expect(namesFor({ split: 'test' }, 'train', 'val')).rejects.toThrow(
      /no split 'test'. Its splits are 'train', 'val'/,
    );
  });

  it('are not classes that are named like them, nor the other way round', async () => {
    const flat = (...names: string[]) => Object.fromEntries(names.map((name) => [`${name}/a.png`, grey(1)]));
    for (const names of [
      ['bus', 'train'],
      ['bullet_train', 'cat', 'test_tube'],
      ['mask', 'no_mask'],
    ])
      expect((await check(flat(...names))).classes).toEqual(names);
    await expect(check(flat('train', 'val'))).rejects.toThrow(/no labels were found in them/);
  });

  it('give training a class that only validation has', async () => {
    const { data, warnings } = await check(
      { ...classesIn('train', 'val'), 'val/z/a.png': grey(1) },
      { purpose: 'training' },
    );
    expect([data.classes, warnings]).toEqual([['x', 'y', 'z'], ["'. (train)' has no pictures of 'z'."]]);
  });

  it('with no class in common are refused', async () =>
    expect((await check({ ...classesIn('train'), 'val/images/a.png': grey(1) })).errors).toEqual(
      matching(/has none of the classes .* but 'images'/),
    ));

  it('that share pictures get a warning', async () => {
    const layout = {
      'data.yaml': 'train: images\nval: images\nnames: [x]',
      'images/a.png': grey(1),
      'labels/a.txt': '0 .5 .5 1 1',
    };
    expect((await check(layout, {}, 'data.yaml')).warnings).toEqual(
      matching(/\(val\)' shares 1 picture with .*\(train\)/),
    );
  });
});

describe('the check', () => {
  it('reports splits, counts and what it passed over', async () => {
    const { data, ...report } = await check({
      'train/a.xml': xml([
        ['cat', 1, 1, 9, 9],
        ['cat', 40, 1, 50, 9],
        ...range(0, 3).map(() => ['dog', 2, 2, 8, 8] as never),
      ]).replace('<object>', '<object><difficult>1</difficult><part><name>ear</name></part>'),
      'val/a.xml': xml([['dog', 1, 1, 9, 9]]),
      ...{ 'train/a.png': grey(1), 'train/b.png': grey(2), 'val/a.png': grey(3), 'val/b.heic': '' },
    });
    expect(data.samples.at(0)!.objects.map(({ difficult }) => !!difficult)).toEqual([
      true,
      false,
      false,
      false,
      false,
    ]);
    expect(describeDataset(report)).toEqual([
      '.: Pascal VOC, 2 classes',
      '  split     train  val',
      '  pictures  1      1',
      '  objects   5      1',
      '    cat     2      0',
      '    dog     3      1',
      "Passed over .heic files: 1 ('val/b.heic').",
      "Passed over pictures with no XML file: 1 ('train/b.png').",
      "Passed over boxes with no area in their picture: 1 ('train/a.png, object 2').",
      "In '. (train)', 1 of 5 boxes are marked difficult, and count in no metric.",
    ]);
  });

  it('names every broken picture, also beyond those that it decodes', async () => {
    const noise = Uint8Array.from({ length: 4096 }, (_, i) => (i * i * 7919) % 251);
    const picture = sharp(noise, { raw: { width: 64, height: 64, channels: 1 } });
    const [png, jpeg, webp, tiff] = await Promise.all(
      (['png', 'jpeg', 'webp', 'tiff'] as const).map((format) => picture.clone().toFormat(format).toBuffer()),
    );
    const broken = {
      'z/bit.png': png.map((byte, i) => (i === png.length - 40 ? ~byte : byte)),
      'z/cut.jpg': jpeg.subarray(0, -200),
      'z/cut.png': png.subarray(0, -60),
      'z/cut.tif': tiff.subarray(0, 200),
      'z/cut.webp': webp.subarray(0, -200),
      'z/empty.jpg': '',
      'z/page.jpg': '<html>Not found',
      'z/table.jpg': jpeg.map((byte, i) => (i === jpeg.indexOf('ffc4', 0, 'hex') + 5 ? 9 : byte)),
    };
    const sound = Object.fromEntries(range(0, 240).map((i) => [`a/${i}.png`, grey(1)]));
    const progress: number[] = [];
    const { errors } = await check(
      { ...sound, ...broken, 'z/open.jpg': jpeg.subarray(0, -2) },
      { onProgress: ({ done, total }) => progress.push(done / total) },
    );
    expect(errors.map((error) => /'(.*?)'/.exec(error)![1])).toEqual(Object.keys(broken));
    expect(progress).toEqual(range(1, 250).map((done) => done / 249));
  });

  it.each<[string, Layout, RegExp]>([
    ['one class', { 'photos/a.png': grey(1) }, /only one class, 'photos'/],
    ['masks of one class', { 'images/a.png': grey(1), 'masks/a.png': mask(1, 255) }, /only one class, '1'/],
    ['no labels', { 'a.png': grey(1), 'set.csv': 'file,cat,dog\na.png,0,0' }, /has no labels/],
    ['no boxes', boxes(), /has no boxes/],
    [
      'fractions',
      boxes([0.1, 0.2, 0.5, 0.5]),
      /1 of 1 box cover no more than a pixel. If they are fractions/,
    ],
  ])('refuses to train on %s, and warns of no more when scoring', async (_, layout, message) => {
    expect((await check(layout, { purpose: 'training' })).errors).toEqual(matching(message));
    expect((await check(layout, { purpose: 'evaluation' })).errors).toEqual([]);
  });

  it('warns of corners for a bbox, and not of a box that the picture cuts off', async () => {
    expect((await check(boxes([20, 10, 28, 18], [1, 1, 5, 5]))).warnings).toContainEqual(
      expect.stringMatching(/1 of 2 boxes pass the edge.* look like corners/),
    );
    expect((await check(boxes([25, 10, 9, 5], ...range(0, 3).map(() => [9, 9, 5, 5])))).warnings).toEqual([
      "'set.json' has no objects of 'dog'.",
    ]);
  });

  it('warns of 12 bits in a file of 16, and not of 16', async () => {
    const deep = (level: number) =>
      encode({ width: 1, height: 1, channels: 1, depth: 16, data: Uint16Array.of(level) });
    expect((await check({ 'x/a.png': deep(4095), 'y/a.png': deep(4000) })).warnings).toEqual(
      matching(/16-bit file that uses at most 12 bits.* 0 to 15 of 255/),
    );
    expect((await check({ 'x/a.png': deep(65535), 'y/a.png': deep(30000) })).warnings).toEqual([]);
  });

  it('follows links, but not in circles', async () => {
    const root = written({ 'x/a.png': grey(1) });
    symlinkSync(written({ 'b.png': grey(2) }), join(root, 'y'), 'junction');
    symlinkSync(root, join(root, 'x/again'), 'junction');
    expect(await linesOf(await openDataset(root))).toEqual(['1 x', '2 y']);
  });
});

describe('EXIF turns', async () => {
  /** Its first stored pixel is 1, and the others are 200. */
  const turned = (orientation: number, width = WIDTH, height = HEIGHT) =>
    sharp(new Uint8Array(width * height).fill(200, 1).fill(1, 0, 1), { raw: { width, height, channels: 1 } })
      .withMetadata({ orientation })
      .png()
      .toBuffer();
  const listed = { 'set.json': coco({ 'a.png': 1, 'b.png': 2 }), 'a.png': await turned(3) };

  it('are ignored by all pictures if the sizes of some show it', async () => {
    const found = await check({ ...listed, 'b.png': await turned(6) });
    expect([levelsOf(found), found.notes, found.warnings]).toEqual([[1, 1], matching(/read as stored/), []]);
  });

  it('are applied if the sizes show that', async () => {
    const found = await check({ ...listed, 'b.png': await turned(6, HEIGHT, WIDTH) });
    expect([levelsOf(found), found.notes, found.warnings]).toEqual([[200, 200], [], []]);
  });

  it('are applied with a warning if nothing shows it, unless the user knows', async () => {
    const found = await check({ ...listed, 'b.png': grey(2) });
    expect([levelsOf(found), found.warnings]).toEqual([
      [200, 2],
      matching(/turns 1 picture, such as 'a.png'.* --exif ignore/),
    ]);
    expect(levelsOf(await check({ ...listed, 'b.png': grey(2) }, { exif: 'ignore' }))).toEqual([1, 2]);
  });
});

describe('masks', () => {
  it('have their pixels counted, and numbers for names', async () =>
    expect(
      await check({ 'images/a.jpg': grey(1), 'masks/a.png': mask(0, 2, 2, 255), 'images/b.png': grey(2) }),
    ).toMatchObject({
      classes: ['0', '1', '2'],
      data: { numbered: true },
      splits: [{ samples: 1, counts: [150, 0, 300] }],
      passedOver: [{ what: 'pictures with no mask', examples: ['images/b.png'] }],
    }));

  it('of black and white have two classes', async () =>
    expect(await check({ 'images/a.png': grey(1), 'masks/a.png': mask(0, 255, 255) })).toMatchObject({
      lines: ['1 0 1 1'],
      splits: [{ counts: [200, 400] }],
    }));

  it('beside boxes are read when asked for', async () => {
    const layout = {
      'JPEGImages/a.png': grey(1),
      'Annotations/a.xml': xml([['cat', 1, 1, 9, 9]]),
      'SegmentationClass/a.png': mask(0, 1),
    };
    expect((await check(layout)).notes).toEqual(
      matching(/also holds pictures with masks, which --format masks reads/),
    );
    expect((await check(layout, { format: 'masks' })).lines).toEqual(['1 0 1 0']);
  });
});

describe('a file of labels', async () => {
  const [voc, yolo, table] = ['a.xml', 'a.txt', 'set.csv'].map(
    (name) =>
      (contents: string | Uint8Array, more: Layout = {}) => ({ 'a.png': grey(1), [name]: contents, ...more }),
  );
  const sound = { 'b.png': grey(2), 'b.txt': '0 .5 .5 1 1', 'classes.txt': 'x\ny' };
  const masked = (contents: Uint8Array, more: Layout = {}) => ({
    'images/a.png': grey(1),
    'masks/a.png': contents,
    ...more,
  });
  const red = sharp({ create: { width: WIDTH, height: HEIGHT, channels: 3, background: 'red' } });

  it.each<[Layout, RegExp]>([
    [
      voc(`<!DOCTYPE annotation [<!ENTITY x "cat">]>${xml([['&x;', 1, 1, 9, 9]])}`),
      /'a.xml': This cannot be read as XML: Named entity isn't defined: &x;/,
    ],
    [voc(`<annotation>${'<a>'.repeat(99)}${'</a>'.repeat(99)}</annotation>`), /64 levels of nesting/],
    [voc(`<annotation>${'<a>'.repeat(99_999)}`), /nested too deeply/],
    [voc(xml([['cat', 1, 1, '9,5' as never, 9]])), /Object 1, 'cat', has the xmax '9,5'/],
    [voc(Buffer.from(xml([['é', 1, 1, 9, 9]]), 'latin1')), /not valid UTF-8/],
    [
      voc(xml([]), { 'a.png': grey(1, 15, 10) }),
      /'a.png' is 15 wide and 10 high, and its labels were drawn on one of 30 by 20/,
    ],
    [yolo('\n0 15 10 8 8', sound), /'a.txt': Line 2, .* has a number above 1/],
    [yolo('2 .5 .5 1 1', sound), /has the class 2, and the names go from 0 to 1/],
    [yolo('0 .5 .5 1 1 .9', sound), /must be a class's number, then/],
    [yolo('', { 'data.yaml': 'names: {0: x, 2: y}' }), /no name for the class 1/],
    [yolo('', { 'data.yaml': 'nc: 3\nnames: [x, y]' }), /'nc' is '3', and it has 2 names/],
    [yolo('', { 'data.yaml': 'train: gone\nnames: [x]' }), /the split 'train' in 'gone', which is missing/],
    [table('file,cat,dog\na.png,1,0\na.png,0,1\na.png,2,1'), /Line 4 has '2' under 'cat'/],
    [table('file,cat,dog\n-,-,-\na.png,1,0\na.png,0,1'), /Line 2 has '-' under 'cat'/],
    [table('file,xmin,class\na.png,1,cat'), /holds boxes/],
    [table('file,who,what\na.png,me,cat'), /which of 'file', 'who', 'what' holds the labels/],
    [table('file,labels\na.png,"cat\nb.png,dog'), /Line 2 has a quotation mark/],
    [masked(await red.clone().png().toBuffer()), /'masks\/a.png': The mask holds colours/],
    [masked(await red.clone().jpeg().toBuffer()), /must be a PNG file, and this is JPEG/],
    [masked(mask(0, 1).subarray(0, -20)), /truncated or damaged/],
    [masked(grey(1, 15, 10)), /labels were drawn on one of 15 by 10/],
    [masked(mask(0, 1, 2), { 'classes.txt': 'x\ny' }), /holds the label 2, and the names go from 0 to 1/],
  ])('with fault %# is named', (layout, message) =>
    expect(check(layout).then(({ errors }) => errors.join('\n'), String)).resolves.toMatch(message),
  );

  it('may be a table of numbers as numpy writes them', async () =>
    expect((await check(table('file,x,y\na.png,0.000e+00,1.000e+00'))).lines).toEqual(['1 y']));

  it('may be XML in the encoding that it declares', async () => {
    const text = `<?xml version="1.0" encoding="ISO-8859-1"?>${xml([[' é &amp; b ', 9.5, 1, 1, 9]])}`;
    expect((await check(voc(Buffer.from(text, 'latin1')))).lines).toEqual(['1 é & b@1,1,9.5,9']);
  });

  it("may be JSON with Python's NaN, and with VIA's size of -1", async () => {
    const text = coco({ 'NaN.png': 2 })
      .replace('"bbox"', '"area": NaN, "x": [-Infinity], "bbox"')
      .replace(/"(width|height)":\d+/g, '"$1":-1');
    expect((await check({ 'set.json': text, 'NaN.png': grey(2) })).lines).toEqual(['2 dog@4,5,17,16']);
  });

  it("may be missing beside YOLO's, for a picture of nothing", async () =>
    expect((await check({ ...sound, 'a.png': grey(1), 'plots/c.png': grey(9) })).lines).toEqual([
      '2 x@0,0,30,20',
      '1',
    ]));

  it.each([
    ['a.xml', /is one XML file, and no dataset. Give a dataset's folder/],
    ['a.png', /is one PNG file/],
    ['a.zip', /Unpack it/],
  ])('such as %s is no dataset by itself', (name, message) =>
    expect(openDataset(join(written({ ...voc(xml([])), 'a.zip': 'PK' }), name))).rejects.toThrow(message),
  );
});
