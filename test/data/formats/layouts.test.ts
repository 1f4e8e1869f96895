import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { checkDataset, openDataset } from '../../../data/node-dataset.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { PUBLIC_MODELS } from '../../support/cases.js';
import { requiresPublicModels } from '../../support/requires.js';
import { useLab } from '../../support/web/use-lab.js';
import { coco, grey, LAYOUTS, linesOf, writeLayout, type Layout } from './layouts.js';

const folder = temporaryFolder();

it.each(LAYOUTS)('$name: the root gives both splits', async ({ name, layout, lines }) => {
  const root = writeLayout(join(folder, name.replace(/\W/g, '')), layout);
  const { report, datasets } = await checkDataset(root, { purpose: 'training' });
  expect([report.errors, await Promise.all(datasets.map(linesOf))]).toEqual([[], lines]);
  expect(await linesOf(await openDataset(root))).toEqual(lines[0]);
  expect(await linesOf(await openDataset(root, { split: 'validation' }))).toEqual(lines[1]);
});

describe('a folder picked in Chromium', () => {
  const { inPage } = useLab();
  const check = (layout: Layout) =>
    inPage(
      async ({ checkDataset }, { files, script }) => {
        const picked = files.map(([path, bytes]) =>
          Object.defineProperty(new File([bytes], path.split('/').at(-1)!), 'webkitRelativePath', {
            value: `picked/${path}`,
          }),
        );
        const { report, datasets } = await checkDataset(picked, { purpose: 'training' });
        return { report, lines: await Promise.all(datasets.map(new Function(`return ${script}`)())) };
      },
      {
        files: Object.entries(layout).map(
          ([path, file]) => [path, new Uint8Array(Buffer.from(file))] as const,
        ),
        script: String(linesOf),
      },
    );

  it.each(LAYOUTS)('$name', async ({ layout, lines }) =>
    expect(await check(layout)).toMatchObject({ lines, report: { errors: [] } }),
  );

  it('has all of its faults named, and no picture taken for another', async () => {
    const { report } = await check({
      'boxes.json': coco({ 'a.png': 1, 'one/a.png': 2, 'two/a.png': 3, 'cut.png': 1 }),
      ...{ 'a.png': grey(1), 'one/a.png': grey(2), 'cut.png': grey(1).subarray(0, 50) },
    });
    expect(report.errors).toEqual([
      expect.stringMatching(/'two\/a.png', which is missing/),
      expect.stringMatching(/Cannot read the picture 'picked\/cut.png'/),
    ]);
  });
});

describe('public datasets', () => {
  requiresPublicModels(['bccd', 'ants-and-bees'].every((name) => existsSync(join(PUBLIC_MODELS, name))));

  it('BCCD has the counts that its XML files do', async () => {
    expect((await checkDataset(join(PUBLIC_MODELS, 'bccd'), { purpose: 'training' })).report).toMatchObject({
      format: 'voc',
      classes: ['Platelets', 'RBC', 'WBC'],
      splits: [
        { name: 'train', samples: 205, counts: [209, 2382, 214] },
        { name: 'val', samples: 87, counts: [83, 968, 87] },
      ],
      otherSplits: ['test', 'trainval'],
      warnings: [],
      errors: [],
    });
  });

  it('the ants and bees are the classes, and not train and val', async () => {
    expect((await checkDataset(join(PUBLIC_MODELS, 'ants-and-bees'))).report).toMatchObject({
      classes: ['ants', 'bees'],
      splits: [{ counts: [123, 121] }, { counts: [70, 83] }],
      errors: [],
    });
  });
});
