import { zlibSync } from 'fflate';
import { crc32 } from '../../graph/files/crc32.js';

const SIGNATURE = Buffer.from('\x89PNG\r\n\x1a\n', 'latin1');
const EIGHT_BIT_RGB = Buffer.of(8, 2, 0, 0, 0);
const UNFILTERED = Buffer.of(0);

function bigEndian(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function chunk(type: string, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat([Buffer.from(type), ...parts]);
  return Buffer.concat([bigEndian(body.length - type.length), body, bigEndian(crc32(body))]);
}

export function encodePng(width: number, height: number, rgb: Uint8Array): Uint8Array {
  const rowBytes = width * 3;
  const rows = Array.from({ length: height }, (_, y) => [
    UNFILTERED,
    rgb.subarray(y * rowBytes, (y + 1) * rowBytes),
  ]);
  return Buffer.concat([
    SIGNATURE,
    chunk('IHDR', bigEndian(width), bigEndian(height), EIGHT_BIT_RGB),
    chunk('IDAT', zlibSync(Buffer.concat(rows.flat()))),
    chunk('IEND'),
  ]);
}
