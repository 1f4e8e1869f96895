import { ByteReader, decodeLatin1, encodeUtf8 } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { unescapeBytes } from '../protobuf/escapes.js';
import { findClass, setState } from './pickle-classes.js';
import { asList, asString, Callable, damaged, refused, Text, type PickleValue } from './pickle-values.js';

const STOP = '.';
const HIGHEST_PROTOCOL = 5;
const LONGEST_INTEGER = 4096;

/** The stack machine of pickle protocols 0 to 5. */
class Machine {
  private stack: PickleValue[] = [];
  private readonly marked: PickleValue[][] = [];
  readonly memo = new Map<number, PickleValue>();

  constructor(readonly input: ByteReader) {}

  push(value: PickleValue): void {
    this.stack.push(value);
  }

  top(): PickleValue {
    if (this.stack.length === 0) throw damaged(`a value is missing at offset ${this.input.offset}`);
    return this.stack[this.stack.length - 1];
  }

  pop(): PickleValue {
    this.top();
    return this.stack.pop()!;
  }

  popSeveral(count: number): PickleValue[] {
    return Array.from({ length: count }, () => this.pop()).reverse();
  }

  mark(): void {
    checkLimit('nesting', this.marked.push(this.stack) / 2);
    this.stack = [];
  }

  popToMark(): PickleValue[] {
    const items = this.stack;
    const below = this.marked.pop();
    if (!below) throw damaged(`a mark is missing at offset ${this.input.offset}`);
    this.stack = below;
    return items;
  }

  line(): string {
    return asString(this.input.line());
  }

  recall(key: number): PickleValue {
    const value = this.memo.get(key);
    if (value === undefined) throw damaged(`it refers to value ${key}, which it never stored`);
    return value;
  }
}

/** Instructions that push one value, by opcode, with Python's name for each. */
const PRODUCERS: Record<string, (machine: Machine) => PickleValue> = {
  /* NONE */ N: () => null,
  /* NEWTRUE */ '\x88': () => true,
  /* NEWFALSE */ '\x89': () => false,
  /* INT */ I: (m) => parseInteger(m.line()),
  /* LONG */ L: (m) => parseInteger(m.line()),
  /* BININT */ J: ({ input }) => BigInt(input.int32()),
  /* BININT1 */ K: ({ input }) => BigInt(input.uint8()),
  /* BININT2 */ M: ({ input }) => BigInt(input.uint16()),
  /* LONG1 */ '\x8a': ({ input }) => decodeInteger(input.take(input.uint8())),
  /* LONG4 */ '\x8b': ({ input }) => decodeInteger(input.take(input.uint32())),
  /* FLOAT */ F: (m) => Number(m.line().replace('inf', 'Infinity')),
  /* BINFLOAT */ G: ({ input }) => input.float64(false),
  /* STRING */ S: ({ input }) => parseQuoted(input.line()),
  /* BINSTRING */ T: ({ input }) => input.take(input.uint32()),
  /* SHORT_BINSTRING */ U: ({ input }) => input.take(input.uint8()),
  /* BINBYTES */ B: ({ input }) => input.take(input.uint32()),
  /* SHORT_BINBYTES */ C: ({ input }) => input.take(input.uint8()),
  /* BINBYTES8 */ '\x8e': ({ input }) => input.take(input.uint64()),
  /* BYTEARRAY8 */ '\x96': ({ input }) => input.take(input.uint64()),
  /* UNICODE */ V: ({ input }) => parseRawUnicode(input.line()),
  /* BINUNICODE */ X: ({ input }) => new Text(input.take(input.uint32())),
  /* SHORT_BINUNICODE */ '\x8c': ({ input }) => new Text(input.take(input.uint8())),
  /* BINUNICODE8 */ '\x8d': ({ input }) => new Text(input.take(input.uint64())),
  /* EMPTY_LIST */ ']': () => [],
  /* EMPTY_TUPLE */ ')': () => [],
  /* EMPTY_SET */ '\x8f': () => [],
  /* EMPTY_DICT */ '}': () => new Map(),
  /* LIST */ l: (m) => m.popToMark(),
  /* TUPLE */ t: (m) => m.popToMark(),
  /* FROZENSET */ '\x91': (m) => m.popToMark(),
  /* TUPLE1 */ '\x85': (m) => m.popSeveral(1),
  /* TUPLE2 */ '\x86': (m) => m.popSeveral(2),
  /* TUPLE3 */ '\x87': (m) => m.popSeveral(3),
  /* DICT */ d: (m) => setItems(m.popToMark(), new Map()),
  /* DUP */ 2: (m) => m.top(),
  /* GET */ g: (m) => m.recall(Number(m.line())),
  /* BINGET */ h: (m) => m.recall(m.input.uint8()),
  /* LONG_BINGET */ j: (m) => m.recall(m.input.uint32()),
  /* GLOBAL */ c: (m) => findClass(m.line(), m.line()),
  /* STACK_GLOBAL */ '\x93': (m) => findClass(...(m.popSeveral(2).map(asString) as [string, string])),
  /* REDUCE */ R: (m) => call(asList(m.pop()), m.pop()),
  /* NEWOBJ */ '\x81': (m) => call(asList(m.pop()), m.pop()),
  /* INST */ i: (m) => findClass(m.line(), m.line()).call(m.popToMark()),
};

/** The other instructions. */
const ACTIONS: Record<string, (machine: Machine) => unknown> = {
  /* PROTO */ '\x80': ({ input }) => checkProtocol(input.uint8()),
  /* FRAME */ '\x95': ({ input }) => input.uint64(),
  /* MARK */ '(': (m) => m.mark(),
  /* POP */ 0: (m) => m.pop(),
  /* POP_MARK */ 1: (m) => m.popToMark(),
  /* PUT */ p: (m) => m.memo.set(Number(m.line()), m.top()),
  /* BINPUT */ q: (m) => m.memo.set(m.input.uint8(), m.top()),
  /* LONG_BINPUT */ r: (m) => m.memo.set(m.input.uint32(), m.top()),
  /* MEMOIZE */ '\x94': (m) => m.memo.set(m.memo.size, m.top()),
  /* APPEND */ a: (m) => append([m.pop()], m.top()),
  /* APPENDS */ e: (m) => append(m.popToMark(), m.top()),
  /* ADDITEMS */ '\x90': (m) => append(m.popToMark(), m.top()),
  /* SETITEM */ s: (m) => setItems(m.popSeveral(2), m.top()),
  /* SETITEMS */ u: (m) => setItems(m.popToMark(), m.top()),
  /* BUILD */ b: (m) => setState(m.pop(), m.top()),
  /* READONLY_BUFFER */ '\x98': (m) => m.top(),
};

const OUTSIDE_THE_FILE: Record<string, string> = {
  /* PERSID */ P: 'a persistent id',
  /* BINPERSID */ Q: 'a persistent id',
  /* NEXT_BUFFER */ '\x97': 'an out-of-band buffer',
};

/** Reads the first pickle of the input as data. Strings and array data share the input's memory. */
export function unpickle(input: ByteReader): PickleValue {
  const machine = new Machine(input);
  for (let count = 1; ; count++) {
    checkLimit('instructions', count);
    const opcode = String.fromCharCode(input.uint8());
    if (opcode === STOP) return machine.pop();
    if (opcode in PRODUCERS) machine.push(PRODUCERS[opcode](machine));
    else if (opcode in ACTIONS) ACTIONS[opcode](machine);
    else if (opcode in OUTSIDE_THE_FILE) throw refused(OUTSIDE_THE_FILE[opcode]);
    else throw damaged(`the instruction at offset ${input.offset - 1} is unknown`);
  }
}

function checkProtocol(protocol: number): void {
  if (protocol > HIGHEST_PROTOCOL) throw damaged(`it claims protocol ${protocol}, and the last is 5`);
}

function call(args: PickleValue[], callable: PickleValue): PickleValue {
  if (!(callable instanceof Callable)) throw damaged('it calls something that is not a class');
  return callable.call(args);
}

function append(items: PickleValue[], target: PickleValue): void {
  const list = asList(target);
  for (const item of items) list.push(item);
}

function setItems(items: PickleValue[], dict: PickleValue): PickleValue {
  if (!(dict instanceof Map) || items.length % 2 !== 0) throw damaged('a dict is malformed');
  for (let i = 0; i < items.length; i += 2) dict.set(items[i], items[i + 1]);
  return dict;
}

function parseInteger(line: string): bigint | boolean {
  if (line === '00' || line === '01') return line === '01';
  if (line.length > LONGEST_INTEGER || !/^-?\d+L?$/.test(line)) throw damaged('an integer is malformed');
  return BigInt(line.replace('L', ''));
}

function decodeInteger(bytes: Uint8Array): bigint {
  if (bytes.length > LONGEST_INTEGER) throw damaged('an integer is too long');
  const unsigned = bytes.reduceRight((value, byte) => (value << 8n) | BigInt(byte), 0n);
  return BigInt.asIntN(8 * bytes.length, unsigned);
}

function parseQuoted(line: Uint8Array): Uint8Array {
  const bytes = line[0] === line.at(-1) ? unescapeBytes(line.subarray(1, -1)) : undefined;
  if (!bytes) throw damaged('a string is malformed');
  return bytes;
}

/** Latin-1 with `\u` escapes. Long ones are array data, so they are never held as a JavaScript string. */
function parseRawUnicode(line: Uint8Array): Text {
  const utf8 = new Uint8Array(2 * line.length);
  let length = 0;
  for (let i = 0; i < line.length; i++) {
    const digits = line[i] === 0x5c ? { u: 4, U: 8 }[String.fromCharCode(line[i + 1])] : undefined;
    if (digits) {
      const code = Number(`0x${decodeLatin1(line.subarray(i + 2, i + 2 + digits))}`);
      if (!(code <= 0x10ffff)) throw damaged('a string is malformed');
      for (const byte of encodeUtf8(String.fromCodePoint(code))) utf8[length++] = byte;
      i += 1 + digits;
    } else if (line[i] < 0x80) {
      utf8[length++] = line[i];
    } else {
      utf8[length++] = 0xc0 | (line[i] >> 6);
      utf8[length++] = 0x80 | (line[i] & 0x3f);
    }
  }
  return new Text(utf8.subarray(0, length));
}
