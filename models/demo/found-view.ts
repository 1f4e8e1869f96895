// A picture with what a model found in it.
import { colorOf, tinted } from '../../data/masks/tint.js';
import { pictureOf, type Picture, type Pixels, type Size } from '../../data/pictures/picture.js';
import type { Prediction } from '../../training/tasks/parts/prediction.js';
import { element } from './dom.js';
import { canvasOf, frameOf } from './scene-view.js';

/** Plain data, so that a worker can make it. */
export interface Preview {
  /** Shrunk, and tinted with the masks. */
  pixels: Pixels;
  /** Of the picture itself, which the boxes are in. */
  size: Size;
  found: readonly Prediction[];
}

export async function previewOf(
  picture: Picture,
  found: readonly Prediction[],
  longestSide: number,
): Promise<Preview> {
  const size = await picture.size();
  const masks = found.map(({ mask, label }) => ({ mask, color: colorOf(label) }));
  const factor = Math.min(longestSide / Math.max(size.width, size.height), 1);
  const source = found.some(({ mask }) => mask) ? pictureOf(tinted(await picture.read(), masks)) : picture;
  const pixels = await source.read({
    width: Math.ceil(size.width * factor),
    height: Math.ceil(size.height * factor),
  });
  return { pixels, size, found };
}

export function captionOf({ name, score }: Prediction): string {
  return `${name} (${(100 * score).toFixed(1)}%)`;
}

export function foundView({ pixels, size, found }: Preview): HTMLElement {
  const frames = found.flatMap(({ box, name }) => (box ? [frameOf(box, size, 'right', name)] : []));
  return element('div', 'scene', canvasOf(pixels), ...frames);
}
