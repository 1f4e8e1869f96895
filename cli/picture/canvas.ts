import { GLYPH_HEIGHT, GLYPH_WIDTH, glyphDots } from './font.js';
import { encodePng } from './png.js';

export type Color = readonly [red: number, green: number, blue: number];
export type Point = readonly [x: number, y: number];

const DOT = 2;
const ADVANCE = (GLYPH_WIDTH + 1) * DOT;
export const TEXT_HEIGHT = GLYPH_HEIGHT * DOT;

export function textWidth(text: string): number {
  return text.length * ADVANCE - DOT;
}

function distanceToSegment([x, y]: Point, [x0, y0]: Point, [x1, y1]: Point): number {
  const [dx, dy] = [x1 - x0, y1 - y0];
  const along = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return Math.hypot(x - x0 - along * dx, y - y0 - along * dy);
}

/** A small RGB raster. Whatever falls outside it is clipped. */
export class Canvas {
  private readonly rgb: Uint8Array;

  constructor(
    readonly width: number,
    readonly height: number,
    background: Color,
  ) {
    this.rgb = new Uint8Array(width * height * 3);
    this.rectangle([0, 0], width, height, background);
  }

  rectangle([left, top]: Point, width: number, height: number, color: Color): void {
    for (let y = Math.round(top); y < Math.round(top) + height; y++) {
      for (let x = Math.round(left); x < Math.round(left) + width; x++) this.blend(x, y, color, 1);
    }
  }

  /** Joins the points with smooth lines. */
  path(points: readonly Point[], thickness: number, color: Color): void {
    points.forEach((point, index) => this.segment(points[Math.max(index - 1, 0)], point, thickness, color));
  }

  text([left, top]: Point, text: string, color: Color): void {
    [...text].forEach((character, index) => {
      for (const [x, y] of glyphDots(character)) {
        this.rectangle([left + index * ADVANCE + x * DOT, top + y * DOT], DOT, DOT, color);
      }
    });
  }

  toPng(): Uint8Array {
    return encodePng(this.width, this.height, this.rgb);
  }

  private segment(from: Point, to: Point, thickness: number, color: Color): void {
    const span = (axis: number, size: number): number[] => [
      Math.max(Math.floor(Math.min(from[axis], to[axis]) - thickness), 0),
      Math.min(Math.max(from[axis], to[axis]) + thickness, size),
    ];
    const [[left, right], [top, bottom]] = [span(0, this.width), span(1, this.height)];
    for (let y = top; y <= bottom; y++) {
      for (let x = left; x <= right; x++) {
        const coverage = (thickness + 1) / 2 - distanceToSegment([x, y], from, to);
        if (coverage > 0) this.blend(x, y, color, Math.min(coverage, 1));
      }
    }
  }

  private blend(x: number, y: number, color: Color, opacity: number): void {
    if (x < 0 || y < 0 || x >= this.width || y >= this.height) return;
    const at = (y * this.width + x) * 3;
    color.forEach((value, c) => (this.rgb[at + c] += Math.round((value - this.rgb[at + c]) * opacity)));
  }
}
