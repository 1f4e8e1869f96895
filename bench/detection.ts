// Measures a detector's targets beside its step, and its scoring beside pycocotools. docs/performance.md gives the figures.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { convert } from '../converters/convert.js';
import { DragonGraph } from '../converters/dragon-graph/dragon-graph.js';
import type { Annotation, DetectionDataset } from '../data/dataset.js';
import { assignTargets, countAnchors, denseAssignment } from '../data/detection/targets.js';
import { range } from '../graph/shapes/dims.js';
import { pictureOf, scoreDetections, Trainer } from '../node.js';
import { Random } from '../test/support/random.js';
import { addDecoder, addRetinaNet, ANCHORS } from './detection/retinanet.js';
import { median } from './harness/median.js';
import { describeMachine } from './harness/report.js';

const SIZE = { height: 800, width: 1333 };
const [CLASSES, BOXES, PICTURES, STEPS] = [80, 20, 5000, 3];
const random = new Random(1);

function anyObject(): Annotation {
  const [width, height] = [random.uniform(16, 500), random.uniform(16, 500)];
  const [x, y] = [random.uniform(0, SIZE.width - width), random.uniform(0, SIZE.height - height)];
  return { label: random.int(0, CLASSES - 1), box: [x, y, x + width, y + height] };
}

function timed(work: () => unknown): number {
  const start = performance.now();
  work();
  return performance.now() - start;
}

async function compareTargets(): Promise<void> {
  const objects = range(0, BOXES).map(anyObject);
  const assignment = denseAssignment({ ...ANCHORS, transform: 'default' });
  const anchors = countAnchors(assignment, SIZE);
  const assign = (): void =>
    assignTargets(assignment, SIZE, objects, {
      labels: new Int32Array(anchors),
      deltas: new Float32Array(4 * anchors),
    });
  const targets = median(range(0, 9).map(() => timed(assign)));

  const net = new DragonGraph('retinanet');
  addRetinaNet(net, CLASSES);
  addDecoder(net);
  const picture = pictureOf({
    ...SIZE,
    data: Uint8Array.from({ length: SIZE.height * SIZE.width }, () => random.int(0, 255)),
  });
  const data: DetectionDataset = {
    kind: 'boxes',
    name: 'noise',
    classes: range(0, CLASSES).map(String),
    samples: [{ picture, objects }],
  };
  const trainer = await Trainer.create(convert(net).model, { data, intraOpNumThreads: 2 });
  const ends: number[] = [];
  await trainer.fit(data, { steps: STEPS + 1, augment: false, onStep: () => ends.push(performance.now()) });
  await trainer.release();
  const step = median(range(0, STEPS).map((i) => ends[i + 1] - ends[i]));
  console.log(
    `Targets for ${anchors} anchors: ${targets.toFixed(0)} ms, ${((100 * targets) / step).toFixed(1)}% of a step of ${step.toFixed(0)} ms.`,
  );
}

function compareScoring(): void {
  const pictures = range(0, PICTURES).map(() => {
    const objects = range(0, random.int(1, 14)).map(anyObject);
    const detections = range(0, 100).map((rank) => {
      const { label, box } = rank < 30 ? random.pick(objects) : anyObject();
      return {
        label,
        score: random.uniform(),
        box: box.map((side) => side + random.uniform(-7, 7)) as never as Annotation['box'],
      };
    });
    return { objects, detections };
  });
  let mAP = 0;
  const ours = timed(() => ({ mAP } = scoreDetections(pictures, CLASSES)));
  console.log(
    `Scoring ${PICTURES} pictures: ${(ours / 1000).toFixed(1)} s, for an mAP of ${mAP.toFixed(6)}.`,
  );

  const entryOf = ({ label, box: [x1, y1, x2, y2] }: Annotation, image: number): object => ({
    image_id: image,
    category_id: label,
    bbox: [x1, y1, x2 - x1, y2 - y1],
    area: (x2 - x1) * (y2 - y1),
    iscrowd: 0,
  });
  const annotations = pictures
    .flatMap(({ objects }, image) => objects.map((object) => entryOf(object, image)))
    .map((entry, i) => ({ ...entry, id: i + 1 }));
  const truth = {
    info: {},
    annotations,
    images: pictures.map((_, id) => ({ id })),
    categories: range(0, CLASSES).map((id) => ({ id })),
  };
  const results = pictures.flatMap(({ detections }, image) =>
    detections.map((found) => ({ ...entryOf(found, image), score: found.score })),
  );
  const folder = mkdtempSync(join(tmpdir(), 'scoring-'));
  try {
    const files = [truth, results].map(
      (contents, i) => (
        writeFileSync(join(folder, `${i}.json`), JSON.stringify(contents)),
        join(folder, `${i}.json`)
      ),
    );
    const peer = fileURLToPath(new URL('detection/score.py', import.meta.url));
    execFileSync(process.env.PYTHON ?? 'python3', [peer, ...files], { stdio: 'inherit' });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

console.log(describeMachine());
await compareTargets();
compareScoring();
