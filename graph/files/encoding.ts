import { startsWith } from './bytes.js';
import { checkLimit } from './limits.js';

const SAMPLE_BYTES = 1024;
const BLANK_CONTROLS = new Set([0x09, 0x0a, 0x0b, 0x0c, 0x0d, 0x1a]);
/** Left in text by a crash or a terminal. The parser then names the line. Protobuf's tags are other controls. */
const STRAY_CONTROLS = new Set([0x00, 0x1b]);
const MOST_STRAYS = 0.1;

export type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32le' | 'utf-32be';

const BYTE_ORDER_MARKS: [Encoding, string][] = [
  ['utf-8', '\xef\xbb\xbf'],
  ['utf-32le', '\xff\xfe\0\0'],
  ['utf-32be', '\0\0\xfe\xff'],
  ['utf-16le', '\xff\xfe'],
  ['utf-16be', '\xfe\xff'],
];

/** Undefined for a binary file. */
export function textEncodingOf(bytes: Uint8Array): Encoding | undefined {
  const marked = BYTE_ORDER_MARKS.find(([, mark]) => startsWith(bytes, mark));
  if (marked) return marked[0];
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  const controls = sample.filter((byte) => !isTextByte(byte));
  const isMostlyText = controls.length <= sample.length * MOST_STRAYS;
  if (isMostlyText && controls.every((byte) => STRAY_CONTROLS.has(byte))) return 'utf-8';
  // Unmarked UTF-16 shows by the zero half of each ASCII character.
  const isAscii = (half: number): boolean =>
    [0, 2].every((unit) => isTextByte(bytes[unit + half]) && bytes[unit + 1 - half] === 0);
  if (isAscii(0)) return 'utf-16le';
  return isAscii(1) ? 'utf-16be' : undefined;
}

function isTextByte(byte: number): boolean {
  return byte >= 0x20 || BLANK_CONTROLS.has(byte);
}

/** Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a name. */
export function decodeText(bytes: Uint8Array, encoding: Encoding): string {
  if (!encoding.startsWith('utf-32')) return new TextDecoder(encoding).decode(bytes);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  const characters = Array.from({ length: Math.floor(bytes.length / 4) }, (_, i) => {
    const code = view.getUint32(4 * i, encoding === 'utf-32le');
    return code <= 0x10ffff ? String.fromCodePoint(code) : '\ufffd';
  });
  return characters.join('');
}

/** Bytes that show no other encoding are UTF-8. */
export function textOf(file: string | Uint8Array): string {
  if (typeof file === 'string') return file;
  // A string can be no longer.
  checkLimit('textBytes', file.length);
  return decodeText(file, textEncodingOf(file) ?? 'utf-8');
}
