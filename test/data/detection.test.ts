import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { Annotation, Box, DetectionDataset } from '../../data/dataset.js';
import { iou } from '../../data/detection/boxes.js';
import { imageInfoOf, type Framing } from '../../data/detection/framing.js';
import { detectionLoader, type TrainingInput } from '../../data/detection/loader.js';
import { anchorFeeds } from '../../data/detection/target-feeds.js';
import { assignTargets, countAnchors, denseAssignment, gridOf } from '../../data/detection/targets.js';
import { openDataset } from '../../data/node-dataset.js';
import { cellAnchors } from '../../graph/metadata/decoders.js';
import { range } from '../../graph/shapes/dims.js';
import { toNumbers } from '../../graph/tensor/tensor.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { painted, pngOf, writeInto } from '../support/pictures.js';
import { Random } from '../support/random.js';

describe('COCO JSON', async () => {
  const folder = temporaryFolder();
  const png = await pngOf(painted(20, 10, [], new Random(1)));
  const file = {
    images: [
      { id: 40, file_name: 'C:\\work\\images\\a.png', width: 20, height: 10 },
      { id: 7, file_name: 'b.png' },
    ],
    categories: [
      { id: 9, name: 'chat noir' },
      { id: 2, name: 'é' },
    ],
    annotations: [
      { id: 1, image_id: 40, category_id: 9, bbox: [-5, 2, 10, 20] },
      { id: 5, image_id: 40, category_id: 2, bbox: ['8', 4, -3, 0], iscrowd: 1, area: 12 },
    ],
  };
  const open = (contents: object | string) => {
    for (const name of ['a', 'b']) writeInto(join(folder, `images/${name}.png`), png);
    const text = typeof contents === 'string' ? contents : JSON.stringify({ ...file, ...contents });
    return openDataset(writeInto(join(folder, 'set.json'), `\ufeff${text}`)) as Promise<DetectionDataset>;
  };

  it('may have a BOM, Windows paths, ids with gaps, odd boxes and pictures with none', async () => {
    expect(await open({})).toMatchObject({
      classes: ['é', 'chat noir'],
      ids: [2, 9],
      samples: [
        {
          id: 40,
          objects: [
            { label: 1, box: [-5, 2, 5, 22], crowd: false },
            { label: 0, box: [5, 4, 8, 4], crowd: true, area: 12 },
          ],
        },
        { id: 7, objects: [] },
      ],
    });
  });

  it.each([
    [{ images: [{ id: 40, file_name: 'gone.png' }] }, /lists the picture 'gone.png'.* --images/],
    [
      { images: [{ id: 40, file_name: 'a.png', width: 40, height: 20 }] },
      /a.png' is 20 wide .* one of 40 by 20/,
    ],
    [{ images: [file.images[0], file.images[0]] }, /image id 40 is used twice/],
    [{ categories: [file.categories[0]] }, /annotation 5 has the category_id 2, which no category has/],
    [
      { annotations: [{ ...file.annotations[0], bbox: [1, 2, null, 4] }] },
      /annotation 1 has the bbox \[1,2,null,4\]/,
    ],
    ['[]', /set.json': This is not in COCO's format/],
    ['{"images": [', /set.json': This is not JSON/],
  ])('fault %# is named at once', (contents, message) => expect(open(contents)).rejects.toThrow(message));
});

describe('targets', () => {
  const size = { height: 72, width: 104 };
  const retina = { strides: [8, 16], ratios: [0.5, 1, 2], scales: [3, 4], transform: 'default' } as const;
  const fcos = { strides: [4, 8, 16], ratios: [1], scales: [1], transform: 'linear' } as const;
  type Layout = typeof retina | typeof fcos;

  const anchorsOf = (layout: Layout) =>
    gridOf(denseAssignment(layout), size).flatMap(([rows, columns], level) => {
      const stride = layout.strides[level];
      return cellAnchors(layout, stride).flatMap(([w, h]) =>
        range(0, rows * columns).map((cell) => ({
          level,
          w,
          h,
          x: (cell % columns) * stride,
          y: Math.floor(cell / columns) * stride,
        })),
      );
    });
  const assigned = (layout: Layout, objects: Annotation[]) => {
    const count = countAnchors(denseAssignment(layout), size);
    const targets = { labels: new Int32Array(count), deltas: new Float32Array(4 * count) };
    assignTargets(denseAssignment(layout), size, objects, targets);
    return {
      labels: [...targets.labels],
      deltasAt: (anchor: number) => range(0, 4).map((field) => targets.deltas[field * count + anchor]),
    };
  };
  /** Each has a label of its own. */
  const randomObjects = (seed: number) => {
    const random = new Random(seed);
    return range(0, 6).map((label) => {
      const [x, y] = [random.uniform(0, 50), random.uniform(0, 30)];
      return { label, box: [x, y, x + random.uniform(3, 54), y + random.uniform(3, 42)] as Box };
    });
  };
  const close = (values: readonly number[]) => values.map((value) => expect.closeTo(value, 3));

  it.each(range(1, 9))("follow RetinaNet's rule over the whole table of overlaps (%i)", (seed) => {
    const [objects, anchors] = [randomObjects(seed), anchorsOf(retina)];
    const table = anchors.map(({ x, y, w, h }) =>
      objects.map(({ box }) => iou(box, [x - w / 2, y - h / 2, x + w / 2, y + h / 2])),
    );
    const bests = objects.map((_, object) => Math.max(...table.map((row) => row[object])));
    const { labels, deltasAt } = assigned(retina, objects);
    expect(labels).toEqual(
      table.map((row) => {
        const most = Math.max(...row);
        return most >= 0.5 || row.some((overlap, object) => overlap > bests[object] - 1e-8)
          ? row.indexOf(most) + 1
          : most >= 0.4
            ? -1
            : 0;
      }),
    );
    anchors.forEach(({ x, y, w, h }, anchor) => {
      if (labels[anchor] < 1) return;
      const [dx, dy, dw, dh] = deltasAt(anchor);
      const [across, down] = [(w * Math.exp(dw)) / 2, (h * Math.exp(dh)) / 2];
      expect([x + dx * w - across, y + dy * h - down, x + dx * w + across, y + dy * h + down]).toEqual(
        close(objects[labels[anchor] - 1].box),
      );
    });
  });

  it.each(range(1, 9))("follow FCOS's rule for every anchor (%i)", (seed) => {
    const objects = randomObjects(seed);
    const area = ({ box }: Annotation) => (box[2] - box[0]) * (box[3] - box[1]);
    const { labels, deltasAt } = assigned(fcos, objects);
    anchorsOf(fcos).forEach(({ x, y, w, level }, anchor) => {
      const sidesOf = ({ box }: Annotation) => [x - box[0], y - box[1], box[2] - x, box[3] - y];
      const [owner] = objects
        .filter((object) => {
          const [sides, reach] = [sidesOf(object), Math.max(...sidesOf(object))];
          const isCentral =
            Math.max(Math.abs(sides[0] - sides[2]), Math.abs(sides[1] - sides[3])) / 2 < 1.5 * w;
          return (
            Math.min(...sides) > 0 &&
            isCentral &&
            (level === 0 || reach > 4 * w) &&
            (level === 2 || reach < 8 * w)
          );
        })
        .sort((a, b) => area(a) - area(b));
      expect([labels[anchor], ...deltasAt(anchor)]).toEqual(
        owner ? [owner.label + 1, ...close(sidesOf(owner).map((side) => side / w))] : [0, 0, 0, 0, 0],
      );
    });
    expect(Math.max(...labels)).toBeGreaterThan(0);
  });

  it('ignore what lies in a crowd', () => {
    const { labels } = assigned(fcos, [{ label: 0, box: [2, 2, 10, 6], crowd: true }]);
    expect(labels.filter(Boolean)).toEqual([-1, -1]);
  });

  it('move with the picture when it is scaled, padded and flipped', async () => {
    const objects: Annotation[] = [{ label: 0, box: [8, 8, 40, 40] }];
    const picture = painted(120, 48, objects, new Random(1));
    const odd: Annotation[] = [
      { label: 0, box: [60, 9, 60, 30] },
      { label: 0, box: [130, 0, 150, 20] },
    ];
    const framing: Framing = {
      pictures: {
        input: 'img',
        type: 'uint8',
        layout: 'NHWC',
        channels: 'RGB',
        scale: 1,
        mean: [],
        deviation: [],
        size: [60, 60],
        multiple: 16,
      },
    };
    const input: TrainingInput = {
      ...framing,
      describe: (batch) => ({ info: imageInfoOf(framing, batch, 4) }),
      targets: (scenes, size) => anchorFeeds(denseAssignment({ ...fcos, strides: [4] }), scenes, size),
    };
    const loader = detectionLoader(
      { kind: 'boxes', name: '', classes: ['a'], samples: [{ picture, objects: [...objects, ...odd] }] },
      input,
      [0],
      { flip: true },
    );
    const feeds = await loader.load({ indices: [0], whole: [0], randomFor: () => () => 0 });
    expect([feeds.img.dims, toNumbers(feeds.info)]).toEqual([
      [1, 64, 64, 3],
      [24, 60, 0.5, 0.5],
    ]);
    const positives = toNumbers(feeds.anchor_labels).flatMap((label, anchor) => (label ? [anchor] : []));
    expect(positives).toEqual([2, 3, 4].flatMap((row) => [11, 12, 13].map((column) => 16 * row + column)));
    expect([12, 48].map((x) => Number(feeds.img.data[3 * (12 * 64 + x)]) > 200)).toEqual([false, true]);
  });
});
