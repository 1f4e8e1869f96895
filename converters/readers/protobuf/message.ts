import { InputError, quote } from '../../../graph/errors.js';

export interface Field {
  name: string;
  /** A word is unquoted text: a number, a boolean or an enumerator. */
  value: Message | number | string | { word: string };
  /** Absent in a binary file. */
  line?: number;
  wasRead?: boolean;
}

const INTEGER = /^([-+]?)(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i;
const DECIMAL = /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?f?$/i;
const NAMED_NUMBERS = new Map([
  ['inf', Infinity],
  ['infinity', Infinity],
  ['nan', NaN],
]);
const BOOLEANS = new Map([
  ...['true', 't', '1'].map((word) => [word, true] as const),
  ...['false', 'f', '0'].map((word) => [word, false] as const),
]);

/** A protobuf message from a text or binary file. It checks each field's type as it is asked for. */
export class Message {
  constructor(readonly fields: Field[] = []) {}

  has(name: string): boolean {
    return this.fields.some((field) => field.name === name);
  }

  string(name: string): string | undefined {
    return this.one(name, toText);
  }

  strings(name: string): string[] {
    return this.all(name).map(toText);
  }

  float(name: string): number | undefined {
    return this.one(name, toFloat);
  }

  floats(name: string): number[] {
    return this.all(name).map(toFloat);
  }

  int(name: string): number | undefined {
    return this.one(name, toInt);
  }

  ints(name: string): number[] {
    return this.all(name).map(toInt);
  }

  bool(name: string): boolean | undefined {
    return this.one(name, toBool);
  }

  bools(name: string): boolean[] {
    return this.all(name).map(toBool);
  }

  /** An enumerator, by name or by its place in `names`. */
  choice<T extends string>(name: string, names: readonly T[]): T | undefined {
    return this.one(name, (field) => {
      const word = wordOf(field)?.toUpperCase();
      const choice = names.find((option, index) => option === word || String(index) === word);
      return choice ?? refuse(field, `one of ${names.join(', ')}`);
    });
  }

  /** The text of an enumerator or a string. */
  label(name: string): string | undefined {
    return this.one(name, (field) => wordOf(field) ?? toText(field));
  }

  /** An absent message reads as an empty one. */
  message(name: string): Message {
    return this.one(name, toMessage) ?? new Message();
  }

  messages(name: string): Message[] {
    return this.all(name).map(toMessage);
  }

  /** Marks fields that change nothing for us as read, with all that they hold. */
  ignore(...names: string[]): void {
    for (const field of this.fields) if (names.includes(field.name)) markRead(field);
  }

  /** The fields, at any depth, that nobody asked for. */
  unread(found: Field[] = []): Field[] {
    for (const field of this.fields) {
      if (!field.wasRead) found.push(field);
      else if (field.value instanceof Message) field.value.unread(found);
    }
    return found;
  }

  private all(name: string): Field[] {
    const fields = this.fields.filter((field) => field.name === name);
    for (const field of fields) field.wasRead = true;
    return fields;
  }

  private one<T>(name: string, read: (field: Field) => T): T | undefined {
    let found: Field | undefined;
    for (const field of this.fields) {
      if (field.name !== name) continue;
      if (found) throw new InputError(`${describeField(field)} is given twice. Remove one.`);
      field.wasRead = true;
      found = field;
    }
    return found && read(found);
  }
}

function markRead(field: Field): void {
  field.wasRead = true;
  if (field.value instanceof Message) field.value.fields.forEach(markRead);
}

export function describeField({ name, line }: Field): string {
  return `Field ${quote(name)}${line === undefined ? '' : ` on line ${line}`}`;
}

function wordOf({ value }: Field): string | undefined {
  return typeof value === 'object' && 'word' in value ? value.word : undefined;
}

function refuse(field: Field, expected: string): never {
  const { value } = field;
  const found = value instanceof Message ? 'a block' : quote(wordOf(field) ?? JSON.stringify(value));
  throw new InputError(`${describeField(field)} must be ${expected}, not ${found}.`);
}

function toMessage(field: Field): Message {
  return field.value instanceof Message ? field.value : refuse(field, 'a block in braces');
}

function toText(field: Field): string {
  if (typeof field.value !== 'string') return refuse(field, 'text in quotes');
  if (field.value.includes('\ufffd')) {
    throw new InputError(
      `${describeField(field)} is not UTF-8: ${quote(field.value)}. Save the file as UTF-8.`,
    );
  }
  return field.value;
}

function toBool(field: Field): boolean {
  return BOOLEANS.get(wordOf(field)?.toLowerCase() ?? '') ?? refuse(field, 'true or false');
}

function toInt(field: Field): number {
  if (typeof field.value === 'number') return field.value;
  const [, sign, digits] = INTEGER.exec(wordOf(field) ?? '') ?? [];
  const magnitude = /^0\d/.test(digits) ? parseInt(digits, 8) : Number(digits);
  if (!(magnitude <= 2 ** 64)) return refuse(field, 'an integer');
  return sign === '-' ? 0 - magnitude : magnitude;
}

/** Rounded to float32, so that a text file and its binary twin give the same model. */
function toFloat(field: Field): number {
  if (typeof field.value === 'number') return field.value;
  const word = wordOf(field) ?? '';
  if (DECIMAL.test(word)) return Math.fround(parseFloat(word));
  const named = NAMED_NUMBERS.get(word.toLowerCase().replace(/^[-+]/, '')) ?? refuse(field, 'a number');
  return word.startsWith('-') ? -named : named;
}
