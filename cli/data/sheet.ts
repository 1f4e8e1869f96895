// A sheet of samples with their labels, as a model will see them.
import { IGNORED_LABEL, type Box, type LabelledPictures } from '../../data/dataset.js';
import { nearestPlaces } from '../../data/masks/class-maps.js';
import { rasterize } from '../../data/masks/polygons.js';
import { forEachPixel, maskOf, type Mask, type Span } from '../../data/masks/run-lengths.js';
import { colorOf } from '../../data/masks/tint.js';
import { withSharp } from '../../data/pictures/node-picture.js';
import type { Size } from '../../data/pictures/picture.js';
import { shuffled } from '../../data/random.js';
import { drawBoxes, type Mark } from '../picture/boxes.js';
import { svgOf, text } from '../picture/svg.js';

const [COLUMNS, MOST_SAMPLES] = [4, 16];
const [TILE, GAP, FOOTER] = [384, 8, 18];
const LONGEST_FOOTER = 56;

/** Where a map of the picture's `size` holds `value`, at the size of the tile. */
function maskWhere(map: Uint8Array, value: number, size: Size, tile: Size): Mask {
  const spans: Span[] = [];
  const rows = nearestPlaces(size.height, tile.height);
  let at = 0;
  for (const x of nearestPlaces(size.width, tile.width)) {
    for (const y of rows) {
      if (map[y * size.width + x] === value) spans.push([at, at + 1]);
      at++;
    }
  }
  return maskOf(spans, tile);
}

async function marksOf(
  { classes, samples }: LabelledPictures,
  index: number,
  size: Size,
  tile: Size,
): Promise<Mark[]> {
  const sample = samples.at(index)!;
  const named = (label: number): Mark => ({ caption: classes[label], color: colorOf(label) });
  if ('mask' in sample) {
    const { data } = await sample.mask.read();
    const labels = [...new Set(data)].filter((label) => label !== IGNORED_LABEL).sort((a, b) => a - b);
    return labels.map((label) => ({ ...named(label), mask: maskWhere(data, label, size, tile) }));
  }
  if (!('objects' in sample)) return ('labels' in sample ? sample.labels : [sample.label]).map(named);
  return sample.objects.map(({ label, box, segmentation, difficult, crowd }) => {
    const map = new Uint8Array(segmentation ? size.width * size.height : 0);
    if (segmentation) forEachPixel(rasterize(segmentation, size), (place) => (map[place] = 1));
    return {
      color: colorOf(label),
      caption: classes[label] + (crowd ? ' (crowd)' : difficult ? ' (difficult)' : ''),
      box: box.map((value) => (value * tile.width) / size.width) as unknown as Box,
      mask: segmentation && maskWhere(map, 1, size, tile),
    };
  });
}

/** A PNG of samples that are picked at random, the same each time. */
export async function drawSheet(dataset: LabelledPictures): Promise<Uint8Array> {
  const indices = [...shuffled(dataset.samples.length, 0).subarray(0, MOST_SAMPLES)].sort((a, b) => a - b);
  const pictures = indices.map((index) => dataset.samples.at(index)!.picture);
  const sizes = await Promise.all(pictures.map((picture) => picture.size()));
  const tiles = sizes.map(({ width, height }) => {
    const scaled = (side: number): number => Math.max(Math.round((side * TILE) / Math.max(width, height)), 1);
    return { width: scaled(width), height: scaled(height) };
  });
  const cell = { width: TILE + GAP, height: Math.max(...tiles.map(({ height }) => height)) + FOOTER + GAP };
  const cornerOf = (i: number): { left: number; top: number } => ({
    left: GAP + (i % COLUMNS) * cell.width,
    top: GAP + Math.floor(i / COLUMNS) * cell.height,
  });
  const drawn = indices.map(async (index, i) => {
    const [pixels, marks] = await Promise.all([
      pictures[i].read(tiles[i]),
      marksOf(dataset, index, sizes[i], tiles[i]),
    ]);
    return { input: Buffer.from(await drawBoxes(pixels, marks, 1)), ...cornerOf(i) };
  });
  const footers = pictures.map(({ name }, i) =>
    text(name.length > LONGEST_FOOTER ? `...${name.slice(3 - LONGEST_FOOTER)}` : name, {
      x: cornerOf(i).left,
      y: cornerOf(i).top + tiles[i].height + 13,
      'font-size': 11,
    }),
  );
  const size = {
    width: GAP + Math.min(indices.length, COLUMNS) * cell.width,
    height: GAP + Math.ceil(indices.length / COLUMNS) * cell.height,
  };
  const sheet = await withSharp(undefined, { create: { ...size, channels: 3, background: 'white' } });
  return sheet
    .composite([...(await Promise.all(drawn)), { input: svgOf(size, footers) }])
    .png()
    .toBuffer();
}
