// Times the check of a large dataset in each format. docs/data.md gives the figures. Arguments: [count] [format...]
import { linkSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { encode } from 'fast-png';
import { range } from '../graph/shapes/dims.js';
import { checkDataset } from '../node.js';
import { describeMachine } from './harness/report.js';
import { PHOTO, writePhoto } from './workloads/photo.js';

const TARGET_SECONDS_PER_PICTURE = 60 / 100_000;
/** Links repeat so many files, which therefore stay in the system's cache. */
const DISTINCT = 32;
/** As many as COCO's pictures have on average. */
const OBJECTS = range(0, 7);

const count = Number(process.argv[2] ?? 100_000);
const indices = range(0, count);
const { width, height } = PHOTO;

/** `write` makes the first few files. */
async function repeat(
  folder: string,
  extension: string,
  write: (path: string) => unknown,
  among = indices,
): Promise<void> {
  mkdirSync(folder, { recursive: true });
  const pathOf = (place: number): string => join(folder, `${among[place]}.${extension}`);
  for (const place of among.keys()) {
    if (place < DISTINCT) await write(pathOf(place));
    else linkSync(pathOf(place % DISTINCT), pathOf(place));
  }
}

async function besidePictures(
  root: string,
  folder: string,
  extension: string,
  contents: string | Uint8Array,
): Promise<void> {
  await repeat(join(root, 'images'), 'jpg', writePhoto);
  await repeat(join(root, folder), extension, (path) => writeFileSync(path, contents));
}

const WRITERS: Record<string, (root: string) => Promise<void>> = {
  async folders(root) {
    for (const label of [0, 1])
      await repeat(
        join(root, String(label)),
        'jpg',
        writePhoto,
        indices.filter((index) => index % 2 === label),
      );
  },
  async coco(root) {
    await repeat(join(root, 'images'), 'jpg', writePhoto);
    const listing = {
      images: indices.map((id) => ({ id, file_name: `${id}.jpg`, width, height })),
      categories: OBJECTS.map((id) => ({ id, name: `class ${id}` })),
      annotations: indices.flatMap((id) =>
        OBJECTS.map((label) => ({ image_id: id, category_id: label, bbox: [90, 90, 50, 50] })),
      ),
    };
    writeFileSync(join(root, 'boxes.json'), JSON.stringify(listing));
  },
  yolo: (root) =>
    besidePictures(
      root,
      'labels',
      'txt',
      OBJECTS.map((label) => `${label} 0.512345 0.5 0.25 0.25\n`).join(''),
    ),
  voc(root) {
    const box = '<bndbox><xmin>90</xmin><ymin>90</ymin><xmax>140</xmax><ymax>140</ymax></bndbox>';
    const objects = OBJECTS.map(
      (label) => `<object><name>class ${label}</name><difficult>0</difficult>${box}</object>\n`,
    );
    return besidePictures(root, 'Annotations', 'xml', `<annotation>${objects.join('')}</annotation>`);
  },
  masks(root) {
    const data = Uint8Array.from(
      { length: width * height },
      (_, at) => Math.hypot((at % width) - 250, at / width - 180) / 60,
    );
    return besidePictures(root, 'masks', 'png', encode({ width, height, channels: 1, data }));
  },
};

console.log(describeMachine());
for (const format of process.argv.length > 3 ? process.argv.slice(3) : Object.keys(WRITERS)) {
  const root = mkdtempSync(join(tmpdir(), 'dragon-onnx-check-'));
  try {
    await WRITERS[format](root);
    const [start, startCpu] = [performance.now(), process.cpuUsage()];
    const { report } = await checkDataset(root);
    const [seconds, { user, system }] = [(performance.now() - start) / 1000, process.cpuUsage(startCpu)];
    if (report.errors.length > 0 || report.splits[0].samples !== count)
      throw new Error(JSON.stringify(report));
    const verdict = seconds < count * TARGET_SECONDS_PER_PICTURE ? 'meets' : 'misses';
    console.log(
      `${format}: ${count} pictures in ${seconds.toFixed(1)} s, ${((user + system) / 1e6).toFixed(1)} s of CPU time; ${verdict} the target`,
    );
  } finally {
    rmSync(root, { recursive: true });
  }
}
