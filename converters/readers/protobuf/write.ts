import protobuf from 'protobufjs/minimal.js';
import { toBigInt } from '../../../graph/tensor/tensor.js';
import { toLiteral } from './escapes.js';
import type { Schema, Values } from './schema.js';
import { DELIMITED, FIXED32, VARINT } from './wire.js';

const FLOAT32_DIGITS = 9;

interface Entry {
  name: string;
  number: number;
  type: Schema[string][1];
  value: string | number | Values;
}

/** One entry for each value, in the order of the schema. */
function entriesOf(values: Values, schema: Schema): Entry[] {
  return Object.entries(schema).flatMap(([name, [number, type]]) =>
    [values[name] ?? []].flat().map((value) => ({ name, number, type, value })),
  );
}

export function writeText(values: Values, schema: Schema, indent = ''): string {
  const lines = entriesOf(values, schema).map(({ name, type, value }) => {
    if (typeof type === 'object') {
      return `${indent}${name} {\n${writeText(value as Values, type, `${indent}  `)}${indent}}\n`;
    }
    const format = { string: toLiteral, int: toBigInt, float: formatFloat }[type];
    return `${indent}${name}: ${format(value as never)}\n`;
  });
  return lines.join('');
}

/** The shortest decimal that reads back as the same float32. */
function formatFloat(value: number): string {
  const rounded = Math.fround(value);
  if (!Number.isFinite(rounded)) return String(rounded).toLowerCase().replace('infinity', 'inf');
  let digits = 1;
  while (digits < FLOAT32_DIGITS && Math.fround(Number(rounded.toPrecision(digits))) !== rounded) digits++;
  return String(Number(rounded.toPrecision(digits)));
}

export function writeBinary(values: Values, schema: Schema): Uint8Array<ArrayBuffer> {
  return new Uint8Array(writeFields(protobuf.Writer.create(), values, schema).finish());
}

function writeFields(writer: protobuf.Writer, values: Values, schema: Schema): protobuf.Writer {
  for (const { number, type, value } of entriesOf(values, schema)) {
    const tag = (wireType: number): protobuf.Writer => writer.uint32(number * 8 + wireType);
    if (type === 'int') tag(VARINT).int64(toLong(value as number));
    else if (type === 'float') tag(FIXED32).float(value as number);
    else if (type === 'string') tag(DELIMITED).string(value as string);
    else writeFields(tag(DELIMITED).fork(), value as Values, type).ldelim();
  }
  return writer;
}

function toLong(value: number): protobuf.Long {
  const bits = toBigInt(value);
  return { low: Number(BigInt.asIntN(32, bits)), high: Number(bits >> 32n), unsigned: false };
}
