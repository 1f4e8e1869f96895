import type { Box } from '../../data/dataset.js';
import { withSharp } from '../../data/pictures/node-picture.js';
import type { Pixels } from '../../data/pictures/picture.js';
import { shape, svgOf, text } from './svg.js';

export interface Mark {
  box: Box;
  caption: string;
  color: string;
}

const COLORS = [
  '#4ade80',
  '#60a5fa',
  '#fbbf24',
  '#f472b6',
  '#22d3ee',
  '#fb923c',
  '#c084fc',
  '#a3e635',
  '#f87171',
  '#e5e7eb',
];
/** The width of a letter, in font sizes. */
const LETTER = 0.62;

export function colorOf(label: number): string {
  return COLORS[label % COLORS.length];
}

/** The picture, enlarged `zoom` times, with a frame and a caption for each mark. The first lies on top. */
export async function drawBoxes(
  pixels: Pixels,
  marks: readonly Mark[],
  zoom: number,
  format: 'png' | 'jpeg' | 'webp' = 'png',
): Promise<Uint8Array> {
  const [width, height] = [pixels.width * zoom, pixels.height * zoom];
  const font = Math.max(Math.round(Math.max(width, height) / 60), 12);
  const shapes = marks.toReversed().flatMap(({ box, caption, color }) => {
    const [x1, y1, x2, y2] = box.map((value) => value * zoom);
    const label = { width: (LETTER * caption.length + 0.4) * font, height: 1.25 * font };
    const [x, y] = [Math.max(Math.min(x1, width - label.width), 0), Math.max(y1 - label.height, 0)];
    return [
      shape('rect', {
        x: x1,
        y: y1,
        width: x2 - x1,
        height: y2 - y1,
        fill: 'none',
        stroke: color,
        'stroke-width': font / 6,
      }),
      shape('rect', { x, y, ...label, fill: color }),
      text(caption, { x: x + 0.2 * font, y: y + 0.95 * font, 'font-size': font }),
    ];
  });
  const picture = await withSharp(pixels.data, {
    raw: { width: pixels.width, height: pixels.height, channels: 3 },
  });
  return picture
    .resize(width, height, { kernel: 'nearest' })
    .composite([{ input: svgOf({ width, height }, shapes) }])
    .toFormat(format)
    .toBuffer();
}
