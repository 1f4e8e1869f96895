// A mask's labels are the samples that its PNG file stores. sharp and browsers give only the palette's colours.
import { unzlibSync } from 'fflate';
import { InputError } from '../../../graph/errors.js';
import { concatBytes } from '../../../graph/files/bytes.js';
import { crc32 } from '../../../graph/files/crc32.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { IGNORED_LABEL, type ClassMap } from '../../dataset.js';
import { fileTypeOf } from './header.js';
import { chunksOf, isSoundPng, pngHeader } from './png.js';

export interface Zlib {
  crc32(bytes: Uint8Array): number;
  /** `length` is what is expected, and bounds the memory. */
  inflate(bytes: Uint8Array, length: number): Uint8Array;
}

export const PORTABLE_ZLIB: Zlib = {
  crc32,
  inflate: (bytes, length) => unzlibSync(bytes, { out: new Uint8Array(length) }),
};

const [COLOUR_TYPE_OFFSET, INTERLACE_OFFSET] = [25, 28];
/** By colour type: grey, RGB, palette, grey with alpha, and RGBA. */
const CHANNELS: Record<number, number> = { 0: 1, 2: 3, 3: 1, 4: 2, 6: 4 };
const [SUB, UP, AVERAGE, PAETH] = [1, 2, 3, 4];

/** The first column and row of each pass, and its steps across and down. */
const ONE_PASS = [[0, 0, 1, 1]];
const ADAM7 = [
  [0, 0, 8, 8],
  [4, 0, 8, 8],
  [0, 4, 4, 8],
  [2, 0, 4, 4],
  [0, 2, 2, 4],
  [1, 0, 2, 2],
  [0, 1, 1, 2],
];

function damaged(cause?: unknown): InputError {
  return new InputError('The mask is truncated or damaged. Replace or remove it.', { cause });
}

function paeth(left: number, up: number, corner: number): number {
  if (up === corner) return left;
  const toLeft = Math.abs(up - corner);
  const toUp = Math.abs(left - corner);
  const toCorner = Math.abs(left + up - 2 * corner);
  return toLeft <= toUp && toLeft <= toCorner ? left : toUp <= toCorner ? up : corner;
}

/** In place. `step` is the bytes of one pixel. */
function unfilter(filter: number, row: Uint8Array, above: Uint8Array, step: number): void {
  const { length } = row;
  if (filter === SUB) for (let i = step; i < length; i++) row[i] += row[i - step];
  else if (filter === UP) for (let i = 0; i < length; i++) row[i] += above[i];
  else if (filter === AVERAGE)
    for (let i = 0; i < length; i++) row[i] += ((i < step ? 0 : row[i - step]) + above[i]) >> 1;
  else if (filter === PAETH)
    for (let i = 0; i < length; i++)
      row[i] += i < step ? above[i] : paeth(row[i - step], above[i], above[i - step]);
  else if (filter !== 0) throw damaged();
}

function sampleAt(row: Uint8Array, index: number, bits: number): number {
  if (bits === 16) return (row[2 * index] << 8) | row[2 * index + 1];
  return (row[(index * bits) >> 3] >> (8 - bits - ((index * bits) & 7))) & ((1 << bits) - 1);
}

function labelAt(row: Uint8Array, x: number, bits: number, channels: number): number {
  const level = sampleAt(row, x * channels, bits);
  if (
    channels > 2 &&
    (sampleAt(row, x * channels + 1, bits) !== level || sampleAt(row, x * channels + 2, bits) !== level)
  )
    throw new InputError(
      "The mask holds colours. Save it with a palette, or with each class's number as its grey level.",
    );
  if (level <= IGNORED_LABEL || level === 0xffff) return Math.min(level, IGNORED_LABEL);
  throw new InputError(`The mask holds the label ${level}. Labels go up to 254, and 255 is ignored.`);
}

function inflated(bytes: Uint8Array, length: number, zlib: Zlib): Uint8Array {
  const parts = Array.from(chunksOf(bytes)).flatMap(([type, start, end]) =>
    type === 'IDAT' ? [bytes.subarray(start + 8, end - 4)] : [],
  );
  let rows: Uint8Array;
  try {
    rows = zlib.inflate(concatBytes(parts), length);
  } catch (cause) {
    throw damaged(cause);
  }
  if (rows.length < length) throw damaged();
  return new Uint8Array(rows.buffer, rows.byteOffset, length);
}

/** The indices of a palette PNG, or the levels of a grey one. */
export function decodeClassMap(bytes: Uint8Array, zlib: Zlib = PORTABLE_ZLIB): ClassMap {
  const type = fileTypeOf(bytes);
  if (type !== 'PNG')
    throw new InputError(`A mask must be a PNG file${type ? `, and this is ${type}` : ''}. Save it as one.`);
  const [header, channels] = [pngHeader(bytes), CHANNELS[bytes[COLOUR_TYPE_OFFSET]]];
  if (!header || !channels || ![1, 2, 4, 8, 16].includes(header.bits) || !isSoundPng(bytes, zlib.crc32))
    throw damaged();
  const { width, height, bits } = header;
  checkLimit('pixels', width * height);
  const passes = (bytes[INTERLACE_OFFSET] ? ADAM7 : ONE_PASS)
    .map(([left, top, across, down]) => {
      const [columns, rows] = [Math.ceil((width - left) / across), Math.ceil((height - top) / down)];
      return { left, top, across, down, columns, rows, rowBytes: Math.ceil((columns * channels * bits) / 8) };
    })
    .filter(({ columns, rows }) => columns > 0 && rows > 0);
  const stored = inflated(
    bytes,
    passes.reduce((sum, { rows, rowBytes }) => sum + rows * (1 + rowBytes), 0),
    zlib,
  );
  // Plain rows are the labels already, and only move up over their filters' bytes.
  const isPlain = bits === 8 && channels === 1 && !bytes[INTERLACE_OFFSET];
  const data = isPlain ? stored.subarray(0, width * height) : new Uint8Array(width * height);
  let at = 0;
  for (const { left, top, across, down, columns, rowBytes } of passes) {
    let above: Uint8Array = new Uint8Array(rowBytes);
    for (let y = top; y < height; y += down, at += 1 + rowBytes) {
      const row = stored.subarray(at + 1, at + 1 + rowBytes);
      unfilter(stored[at], row, above, Math.ceil((channels * bits) / 8));
      if (isPlain) stored.copyWithin(y * width, at + 1, at + 1 + width);
      else
        for (let x = 0; x < columns; x++)
          data[y * width + left + x * across] = labelAt(row, x, bits, channels);
      above = isPlain ? data.subarray(y * width, (y + 1) * width) : row;
    }
  }
  return { width, height, data };
}
