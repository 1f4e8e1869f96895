// Windows bitmaps, which sharp does not read.
import { ByteReader } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import type { Size } from '../picture.js';

const [PLAIN, RLE8, RLE4, BIT_FIELDS, ALPHA_BIT_FIELDS] = [0, 1, 2, 3, 6];
const FILE_HEADER_BYTES = 14;
const OS2_HEADER_BYTES = 12;

interface Layout extends Size {
  isTopDown: boolean;
  depth: number;
  compression: number;
  /** The bits of red, green, blue and alpha in a pixel that is no index. */
  masks: number[];
  palette: Uint8Array;
  paletteStep: number;
  pixels: ByteReader;
}

function layoutOf(bytes: Uint8Array): Layout {
  const reader = new ByteReader(bytes, 'The bitmap', 10);
  const [offset, headerBytes] = [reader.uint32(), reader.uint32()];
  const isOs2 = headerBytes === OS2_HEADER_BYTES;
  const [width, height] = [0, 1].map(() => (isOs2 ? reader.uint16() : reader.int32()));
  reader.skip(2);
  const depth = reader.uint16();
  const compression = isOs2 ? PLAIN : reader.uint32();
  const hasMasks = compression === BIT_FIELDS || compression === ALPHA_BIT_FIELDS;
  const depths = hasMasks ? [16, 24, 32] : [[1, 2, 4, 8, 16, 24, 32], [8], [4]][compression];
  if (width <= 0 || height === 0 || !depths?.includes(depth))
    throw new Error('the bitmap is damaged, or of a kind that is not read');
  checkLimit('pixels', width * Math.abs(height));
  let masks = depth === 16 ? [0x7c00, 0x3e0, 0x1f, 0] : [0xff0000, 0xff00, 0xff, 0];
  if (hasMasks) {
    reader.skip(20);
    const hasAlpha = headerBytes >= 56 || compression === ALPHA_BIT_FIELDS;
    masks = masks.map((_, channel) => (channel < 3 || hasAlpha ? reader.uint32() : 0));
  }
  return {
    ...{ width, height: Math.abs(height), isTopDown: height < 0, depth, compression, masks },
    palette: bytes.subarray(FILE_HEADER_BYTES + headerBytes, offset),
    paletteStep: isOs2 ? 3 : 4,
    pixels: new ByteReader(bytes, 'The bitmap', offset),
  };
}

export function bmpSize(bytes: Uint8Array): Size {
  const { width, height } = layoutOf(bytes);
  return { width, height };
}

/** The `x`th value of `depth` bits. */
function valueAt(row: Uint8Array, x: number, depth: number): number {
  const at = (x * depth) >> 3;
  if (depth <= 8) return (row[at] >> (8 - depth - ((x * depth) & 7))) & ((1 << depth) - 1);
  const low = row[at] | (row[at + 1] << 8);
  return depth === 16 ? low : low | (row[at + 2] << 16) | (depth === 32 ? row[at + 3] << 24 : 0);
}

function plainValues({ width, height, depth, pixels }: Layout): Int32Array {
  const [used, stride] = [Math.ceil((width * depth) / 8), 4 * Math.ceil((width * depth) / 32)];
  const rows = pixels.take(stride * (height - 1) + used);
  const values = new Int32Array(width * height);
  for (let y = 0; y < height; y++) {
    const row = rows.subarray(y * stride);
    for (let x = 0; x < width; x++) values[y * width + x] = valueAt(row, x, depth);
  }
  return values;
}

function runLengthValues({ width, height, depth, pixels }: Layout): Uint8Array {
  const values = new Uint8Array(width * height);
  for (let x = 0, y = 0; y < height;) {
    const [count, code] = [pixels.uint8(), pixels.uint8()];
    if (count > 0 || code > 2) {
      const run = count ? Uint8Array.of(code) : pixels.take(2 * Math.ceil((code * depth) / 16));
      for (let i = 0; i < (count || code) && x < width; i++)
        values[y * width + x++] = valueAt(run, count ? i % (8 / depth) : i, depth);
    } else if (code === 0) [x, y] = [0, y + 1];
    else if (code === 2) [x, y] = [x + pixels.uint8(), y + pixels.uint8()];
    else break;
  }
  return values;
}

/** Red, green, blue and alpha bytes, row by row from the top. */
export function decodeBmp(bytes: Uint8Array): Size & { data: Uint8Array } {
  const layout = layoutOf(bytes);
  const { width, height, depth, compression, masks, palette, paletteStep } = layout;
  const values = compression === RLE8 || compression === RLE4 ? runLengthValues(layout) : plainValues(layout);
  const data = new Uint8Array(4 * width * height).fill(255);
  // Many programs declare an alpha channel and leave it at zero.
  const hasAlpha = masks[3] !== 0 && values.some((value) => value & masks[3]);
  for (let channel = 0; channel < (hasAlpha ? 4 : 3); channel++) {
    const mask = masks[channel];
    const shift = 31 - Math.clz32(mask & -mask);
    const most = mask >>> shift;
    for (let y = 0; y < height; y++) {
      const row = (layout.isTopDown ? y : height - 1 - y) * width;
      for (let x = 0; x < width; x++) {
        const value = values[row + x];
        data[4 * (y * width + x) + channel] =
          depth <= 8 ? palette[paletteStep * value + 2 - channel] : (255 * ((value & mask) >>> shift)) / most;
      }
    }
  }
  return { width, height, data };
}
