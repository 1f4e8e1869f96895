import type { Box } from '../../data/dataset.js';
import type { Pixels, Size } from '../../data/pictures/picture.js';
import type { JudgedScene } from '../digit-detector/recipe.js';
import { element } from './dom.js';

export function canvasOf({ width, height, data }: Pixels): HTMLCanvasElement {
  const image = new ImageData(width, height);
  for (let i = 0; i < image.data.length; i++) image.data[i] = i % 4 === 3 ? 255 : data[i - Math.floor(i / 4)];
  const canvas = Object.assign(element('canvas', ''), { width, height });
  canvas.getContext('2d')!.putImageData(image, 0, 0);
  return canvas;
}

/** A frame over a picture of this size. */
export function frameOf(
  [x1, y1, x2, y2]: Box,
  { width, height }: Size,
  kind: string,
  caption: string,
): HTMLElement {
  const frame = element('div', `box ${kind}`, element('span', '', caption));
  frame.style.inset = [y1 / height, 1 - x2 / width, 1 - y2 / height, x1 / width]
    .map((share) => `${100 * Math.max(share, 0)}%`)
    .join(' ');
  return frame;
}

export async function sceneView(scene: JudgedScene): Promise<HTMLElement> {
  const pixels = await scene.picture.read();
  const frames = (['missed', 'right', 'wrong'] as const).flatMap((kind) =>
    scene[kind].map(({ box, label }) => frameOf(box, pixels, kind, String(label))),
  );
  return element('div', 'scene', canvasOf(pixels), ...frames);
}
