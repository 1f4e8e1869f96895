import { encodeUtf8 } from '../../../graph/files/bytes.js';

const BACKSLASH = 0x5c;
const NAMED = new Map(
  Object.entries({ a: 7, b: 8, t: 9, n: 10, v: 11, f: 12, r: 13, '"': 34, "'": 39, '?': 63, '\\': 92 }),
);
const NUMERIC =
  /^(?:([0-3]?[0-7]{1,2})|x([\da-fA-F]{1,2})|u([\da-fA-F]{4})|U(00(?:0[\da-fA-F]|10)[\da-fA-F]{4}))/;
const LONGEST_ESCAPE = 9;

/** Undoes C's escapes, which protobuf text and Python 2 strings share. Undefined if one is malformed. */
export function unescapeBytes(escaped: Uint8Array): Uint8Array | undefined {
  const bytes = new Uint8Array(escaped.length);
  let length = 0;
  for (let i = 0; i < escaped.length;) {
    if (escaped[i] !== BACKSLASH) {
      bytes[length++] = escaped[i++];
      continue;
    }
    const escape = readEscape(escaped, i + 1);
    if (!escape) return undefined;
    for (const byte of escape.bytes) bytes[length++] = byte;
    i += 1 + escape.length;
  }
  return bytes.subarray(0, length);
}

function readEscape(
  escaped: Uint8Array,
  start: number,
): { bytes: Iterable<number>; length: number } | undefined {
  const named = NAMED.get(String.fromCharCode(escaped[start]));
  if (named !== undefined) return { bytes: [named], length: 1 };
  let text = '';
  for (let i = 0; i < LONGEST_ESCAPE; i++) text += String.fromCharCode(escaped[start + i]);
  const match = NUMERIC.exec(text);
  if (!match) return undefined;
  const [{ length }, octal, hex, short, long] = match;
  if (octal || hex) return { bytes: [octal ? parseInt(octal, 8) : parseInt(hex, 16)], length };
  return { bytes: encodeUtf8(String.fromCodePoint(parseInt(short ?? long, 16))), length };
}

/** A quoted ASCII literal that every protobuf parser reads back as `text`. */
export function toLiteral(text: string): string {
  const escape = (byte: number): string => `\\${byte.toString(8).padStart(3, '0')}`;
  return `"${text.replace(/[^ -~]+|["\\]/g, (run) => Array.from(encodeUtf8(run), escape).join(''))}"`;
}
