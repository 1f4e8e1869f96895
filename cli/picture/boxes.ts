import type { Box } from '../../data/dataset.js';
import type { Mask } from '../../data/masks/run-lengths.js';
import { tinted } from '../../data/masks/tint.js';
import { withSharp } from '../../data/pictures/node-picture.js';
import type { Pixels } from '../../data/pictures/picture.js';
import { shape, svgOf, text } from './svg.js';

export interface Mark {
  /** Without one, the caption goes in a list at the top left. */
  box?: Box;
  /** COCO's run lengths, at the picture's size. */
  mask?: Mask;
  caption: string;
  color: string;
}

/** The width of a letter, in font sizes. */
const LETTER = 0.62;

/** The picture, enlarged `zoom` times, with a caption for each mark, and its frame or mask. The first lies on top. */
export async function drawBoxes(
  pixels: Pixels,
  marks: readonly Mark[],
  zoom: number,
  format: 'png' | 'jpeg' | 'webp' = 'png',
): Promise<Uint8Array> {
  const [width, height] = [pixels.width * zoom, pixels.height * zoom];
  const font = Math.max(Math.round(Math.max(width, height) / 60), 12);
  const listed = marks.filter(({ box }) => !box);
  const shapes = marks.toReversed().flatMap((mark) => {
    const { box, caption, color } = mark;
    const label = { width: (LETTER * caption.length + 0.4) * font, height: 1.25 * font };
    const [x1, y1, x2, y2] = box?.map((value) => value * zoom) ?? [
      0,
      (listed.indexOf(mark) + 1) * label.height,
    ];
    const [x, y] = [Math.max(Math.min(x1, width - label.width), 0), Math.max(y1 - label.height, 0)];
    const frame = { x: x1, y: y1, width: x2 - x1, height: y2 - y1, fill: 'none', stroke: color };
    return [
      ...(box ? [shape('rect', { ...frame, 'stroke-width': font / 6 })] : []),
      shape('rect', { x, y, ...label, fill: color }),
      text(caption, { x: x + 0.2 * font, y: y + 0.95 * font, 'font-size': font }),
    ];
  });
  const picture = await withSharp(tinted(pixels, marks).data, {
    raw: { width: pixels.width, height: pixels.height, channels: 3 },
  });
  return picture
    .resize(width, height, { kernel: 'nearest' })
    .composite([{ input: svgOf({ width, height }, shapes) }])
    .toFormat(format)
    .toBuffer();
}
