import { InputError, quote } from '../../../graph/errors.js';
import { decodeLatin1, decodeUtf8 } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import type { ArrayLayout, EncodedBytes } from '../../../graph/files/numpy-array.js';

/** A Python `str` as UTF-8. Protocol 2 stores array data in one, so it is decoded only on demand. */
export class Text {
  constructor(readonly utf8: Uint8Array) {}
}

/** A function or class that we stand in for. */
export class Callable {
  constructor(readonly call: (args: PickleValue[]) => PickleValue) {}
}

export class NumpyType {
  byteOrder = '<';

  constructor(readonly code: string) {}
}

export class NumpyArray {
  constructor(public content?: ArrayLayout & { data: Uint8Array | Text }) {}
}

/** An `int` is a bigint and a `float` a number; lists, tuples and sets are all arrays. */
export type PickleValue =
  | null
  | boolean
  | bigint
  | number
  | Uint8Array
  | Text
  | PickleValue[]
  | Map<PickleValue, PickleValue>
  | Callable
  | NumpyType
  | NumpyArray;

export function damaged(why: string): InputError {
  return new InputError(`The pickle is damaged: ${why}. Copy or download it again.`);
}

export function refused(name: string): InputError {
  return new InputError(
    `The pickle holds ${quote(name)}, which is refused: only NumPy arrays, scalars and plain containers ` +
      'are read. Save the weights as a dict of NumPy arrays.',
  );
}

export function isString(value: PickleValue | undefined): value is Text | Uint8Array {
  return value instanceof Text || value instanceof Uint8Array;
}

/** Python 2's strings are bytes, and Dragon reads them as Latin-1 where they are not UTF-8. */
export function asString(value: PickleValue | undefined): string {
  if (!isString(value)) throw damaged('a name is not a string');
  const bytes = value instanceof Text ? value.utf8 : value;
  checkLimit('nameBytes', bytes.length);
  return decodeUtf8(bytes) ?? decodeLatin1(bytes);
}

/** Text stands for bytes with one character for each. */
export function asBytes(value: Uint8Array | Text): Uint8Array | EncodedBytes {
  if (value instanceof Uint8Array) return value;
  const { utf8 } = value;
  let length = 0;
  for (let i = 0; i < utf8.length; length++) {
    const lead = utf8[i++];
    if (lead >= 0x80 && (lead >> 1 !== 0x61 || utf8[i++] >> 6 !== 2)) {
      throw damaged('the data of an array is not Latin-1');
    }
  }
  return { length, decode: (target) => narrow(utf8, target) };
}

function narrow(utf8: Uint8Array, latin1: Uint8Array): void {
  for (let i = 0, written = 0; i < utf8.length; written++) {
    const lead = utf8[i++];
    latin1[written] = lead < 0x80 ? lead : (lead << 6) | (utf8[i++] & 0x3f);
  }
}

export function asList(value: PickleValue | undefined): PickleValue[] {
  if (!Array.isArray(value)) throw damaged('a list or tuple is missing');
  return value;
}
