import { concatBytes, startsWith } from '../../../graph/files/bytes.js';
import { orientationIn, type PictureHeader } from './header.js';

const [HUFFMAN_TABLE, END, SCAN, QUANTIZATION_TABLE, RESTART_INTERVAL, EXIF, COMMENT] = [
  0xc4, 0xd9, 0xda, 0xdb, 0xdd, 0xe1, 0xfe,
];

/** A component's share of the resolution, across and down. */
const USUAL_SAMPLINGS = [0x11, 0x12, 0x21, 0x22, 0x41];

/** Baseline, extended or progressive: the kinds that every decoder takes. */
function isFrame(marker: number): boolean {
  return marker >= 0xc0 && marker <= 0xc2;
}

function isUsual(marker: number): boolean {
  return (
    isFrame(marker) ||
    marker >> 4 === 0xe ||
    [HUFFMAN_TABLE, END, SCAN, QUANTIZATION_TABLE, RESTART_INTERVAL, COMMENT].includes(marker)
  );
}

/** Each marker up to the end, with where its segment starts and ends. */
function* segmentsOf(bytes: Uint8Array): Generator<[marker: number, start: number, end: number]> {
  for (let at = 2; (at = bytes.indexOf(0xff, at)) >= 0 && at + 1 < bytes.length;) {
    const marker = bytes[at + 1];
    // Within a scan these are a stuffed byte, padding and the restart markers.
    if (marker === 0 || marker === 0xff || marker >> 3 === 0x1a) at++;
    else {
      const end = at + 2 + (marker === END ? 0 : (bytes[at + 2] << 8) | bytes[at + 3]);
      yield [marker, at, end];
      if (marker === END) return;
      at = end;
    }
  }
}

/** Undefined if the bytes end before the first scan, or it is of an unusual kind. */
export function jpegHeader(bytes: Uint8Array): PictureHeader | undefined {
  let frame: Omit<PictureHeader, 'orientation'> | undefined;
  let turn: Pick<PictureHeader, 'orientation' | 'exif'> = { orientation: 1 };
  for (const [marker, start, end] of segmentsOf(bytes)) {
    if (marker === SCAN)
      return frame?.width && frame.height && frame.bits === 8 ? { ...frame, ...turn } : undefined;
    if (marker === EXIF && !turn.exif && startsWith(bytes, 'Exif\0', start + 4))
      turn = { orientation: orientationIn(bytes.subarray(start + 10, end)), exif: [start, end] };
    if (isFrame(marker)) {
      const [height, width] = [5, 7].map((at) => (bytes[start + at] << 8) | bytes[start + at + 1]);
      frame = { width, height, bits: bytes[start + 4], isCmyk: bytes[start + 9] === 4 };
    }
  }
  return undefined;
}

/** Each table has its kind, the number of codes of each length, which must fit in that length, and their values. */
function areHuffmanTables(body: Uint8Array): boolean {
  let at = 0;
  while (at + 17 <= body.length) {
    const kind = body[at];
    let [count, room] = [0, 1];
    for (let length = 1; length <= 16; length++) {
      count += body[at + length];
      if ((room = 2 * room - body[at + length]) <= 0) return false;
    }
    const values = body.subarray(at + 17, (at += 17 + count));
    if (kind & 0xec || count > 256 || (kind < 0x10 && values.some((value) => value > 15))) return false;
  }
  return at === body.length;
}

/** Every `step`th byte from `first`, for each of `count` components. */
function ofComponents(body: Uint8Array, count: number, first: number, step: number): number[] {
  return Array.from({ length: count }, (_, i) => body[first + i * step]);
}

/** Whether it has one frame, sound tables and its end, and no marker that damage would have made. */
export function isSoundJpeg(bytes: Uint8Array): boolean {
  const markers: number[] = [];
  let components: number[] = [];
  for (const [marker, start, end] of segmentsOf(bytes)) {
    const body = bytes.subarray(start + 4, end);
    markers.push(marker);
    if (!isUsual(marker) || (marker === HUFFMAN_TABLE && !areHuffmanTables(body))) return false;
    if (marker === QUANTIZATION_TABLE && (body.length % 65 !== 0 || body[0] > 3)) return false;
    if (marker === SCAN && !ofComponents(body, body[0], 1, 2).every((id) => components.includes(id)))
      return false;
    if (marker === SCAN && body.length !== 4 + 2 * body[0]) return false;
    if (!isFrame(marker)) continue;
    if (body.length !== 6 + 3 * body[5]) return false;
    const samplings = ofComponents(body, body[5], 7, 3);
    if (components.length > 0 || !samplings.every((factors) => USUAL_SAMPLINGS.includes(factors)))
      return false;
    components = ofComponents(body, body[5], 6, 3);
  }
  return [QUANTIZATION_TABLE, HUFFMAN_TABLE, SCAN, END].every((needed) => markers.includes(needed));
}

export function lacksEndMarker(bytes: Uint8Array): boolean {
  if (bytes.at(-2) === 0xff && bytes.at(-1) === END) return false;
  // Phones put data of their own after the end.
  return Array.from(segmentsOf(bytes)).at(-1)?.[0] !== END;
}

export function withEndMarker(bytes: Uint8Array, padding: Uint8Array = new Uint8Array()): Uint8Array {
  return concatBytes([bytes, padding, Uint8Array.of(0xff, END)]);
}
