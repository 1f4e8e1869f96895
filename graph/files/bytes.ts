import { InputError } from '../errors.js';

/** Reads little-endian values in order. It never allocates, so a wrong length costs nothing. */
export class ByteReader {
  private cachedView?: DataView;

  /** @param subject What to call the bytes in a message, such as "The pickle". */
  constructor(
    readonly bytes: Uint8Array,
    protected readonly subject: string,
    public offset = 0,
  ) {}

  private get view(): DataView {
    return (this.cachedView ??= new DataView(this.bytes.buffer, this.bytes.byteOffset, this.bytes.length));
  }

  get done(): boolean {
    return this.offset >= this.bytes.length;
  }

  /** Moves past `length` bytes and gives their offset. */
  skip(length: number): number {
    const start = this.offset;
    if (length < 0 || start < 0 || start + length > this.bytes.length) {
      throw new InputError(
        `${this.subject} is truncated or damaged: it needs ${length} bytes at offset ${start}, ` +
          `and ends at ${this.bytes.length}. Copy or download it again.`,
      );
    }
    this.offset += length;
    return start;
  }

  take(length: number): Uint8Array {
    return this.bytes.subarray(this.skip(length), this.offset);
  }

  /** Up to the next line feed, which is consumed. */
  line(): Uint8Array {
    const end = this.bytes.indexOf(0x0a, this.offset);
    return this.take((end < 0 ? this.bytes.length : end) + 1 - this.offset).subarray(0, -1);
  }

  uint8(): number {
    return this.bytes[this.skip(1)];
  }

  uint16(): number {
    return this.view.getUint16(this.skip(2), true);
  }

  uint32(): number {
    return this.view.getUint32(this.skip(4), true);
  }

  int32(): number {
    return this.view.getInt32(this.skip(4), true);
  }

  uint64(): number {
    return Number(this.view.getBigUint64(this.skip(8), true));
  }

  float32(): number {
    return this.view.getFloat32(this.skip(4), true);
  }

  float64(littleEndian = true): number {
    return this.view.getFloat64(this.skip(8), littleEndian);
  }
}

/** Whether the bytes at `offset` spell `magic`, one character a byte. */
export function startsWith(bytes: Uint8Array, magic: string, offset = 0): boolean {
  return [...magic].every((character, i) => bytes[offset + i] === character.charCodeAt(0));
}

export function concatBytes(parts: readonly Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    joined.set(part, offset);
    offset += part.length;
  }
  return joined;
}

const LONGEST_DECODED_BY_HAND = 12;
const strictUtf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** Undefined where the bytes are not UTF-8. */
export function decodeUtf8(bytes: Uint8Array): string | undefined {
  // Names are many and short, and a TextDecoder is slow to start.
  if (bytes.length <= LONGEST_DECODED_BY_HAND) {
    let ascii = '';
    for (let i = 0; i < bytes.length && bytes[i] < 0x80; i++) ascii += String.fromCharCode(bytes[i]);
    if (ascii.length === bytes.length) return ascii;
  }
  try {
    return strictUtf8.decode(bytes);
  } catch {
    return undefined;
  }
}

export function decodeLatin1(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => String.fromCharCode(byte)).join('');
}

const encoder = new TextEncoder();

export function encodeUtf8(text: string): Uint8Array {
  return encoder.encode(text);
}
