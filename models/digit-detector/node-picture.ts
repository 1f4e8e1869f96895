import { drawBoxes, type Mark } from '../../cli/picture/boxes.js';
import type { Annotation } from '../../data/dataset.js';
import { withSharp } from '../../data/pictures/node-picture.js';
import type { JudgedScene } from './recipe.js';
import { SCENE_SIDE } from './scenes.js';

const COLUMNS = 4;
const ZOOM = 3;
const GAP = 16;
const TILE = SCENE_SIDE * ZOOM + GAP;
const COLORS = { right: '#4ade80', wrong: '#f87171', missed: '#fbbf24' };

function marksOf(scene: JudgedScene): Mark[] {
  return (['wrong', 'right', 'missed'] as const).flatMap((kind) =>
    scene[kind].map(({ box, label }: Annotation) => ({ box, caption: String(label), color: COLORS[kind] })),
  );
}

/** A PNG of the scenes in a grid: right detections in green, wrong ones in red, and missed digits in yellow. */
export async function drawScenes(scenes: readonly JudgedScene[]): Promise<Uint8Array> {
  const tiles = scenes.map(async (scene, index) => ({
    input: Buffer.from(await drawBoxes(await scene.picture.read(), marksOf(scene), ZOOM)),
    left: GAP + (index % COLUMNS) * TILE,
    top: GAP + Math.floor(index / COLUMNS) * TILE,
  }));
  const [width, height] = [COLUMNS, Math.ceil(scenes.length / COLUMNS)].map((count) => count * TILE + GAP);
  const ground = await withSharp(undefined, {
    create: { width, height, channels: 3, background: '#282c34' },
  });
  return ground
    .composite(await Promise.all(tiles))
    .png()
    .toBuffer();
}
