import { InputError } from '../../../graph/errors.js';
import { ByteReader } from '../../../graph/files/bytes.js';

export const VARINT = 0;
export const FIXED64 = 1;
export const DELIMITED = 2;
export const FIXED32 = 5;

const LONGEST_VARINT = 10;

/** Walks the fields of a binary protobuf message without copying, in files of any size. */
export class WireReader extends ByteReader {
  /** The number and wire type of the field that `next` reached. */
  field = 0;
  wireType = 0;

  next(): boolean {
    if (this.done) return false;
    const tag = this.varint();
    this.field = Math.floor(tag / 8);
    this.wireType = tag % 8;
    if (this.field < 1) throw this.damaged('a field has no number');
    return true;
  }

  /** As a signed 64-bit integer, rounded beyond 2^53. */
  varint(): number {
    const first = this.uint8();
    if (first < 0x80) return first;
    let value = BigInt(first & 0x7f);
    for (let i = 1; i < LONGEST_VARINT; i++) {
      const byte = this.uint8();
      value |= BigInt(byte & 0x7f) << BigInt(7 * i);
      if (byte < 0x80) return Number(BigInt.asIntN(64, value));
    }
    throw this.damaged('a number has no end');
  }

  /** The value of the field, as it is stored: one number, several packed ones, text or a message. */
  payload(...wireTypes: number[]): Uint8Array {
    if (!wireTypes.includes(this.wireType)) throw this.damaged(`field ${this.field} has the wrong type`);
    if (this.wireType === DELIMITED) return this.take(this.varint());
    if (this.wireType !== VARINT) return this.take(this.wireType === FIXED32 ? 4 : 8);
    const start = this.offset;
    this.varint();
    return this.bytes.subarray(start, this.offset);
  }

  /** A reader of the field's value, whose messages give offsets in the whole file. */
  enter(...wireTypes: number[]): WireReader {
    const { length } = this.payload(DELIMITED, ...wireTypes);
    return new WireReader(this.bytes.subarray(0, this.offset), this.subject, this.offset - length);
  }

  skipField(): void {
    this.payload(VARINT, FIXED64, DELIMITED, FIXED32);
  }

  damaged(why: string): InputError {
    return new InputError(
      `${this.subject} is damaged at offset ${this.offset}: ${why}. Copy or download it again.`,
    );
  }
}
