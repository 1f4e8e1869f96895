import { decodeUtf8 } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { Message, type Field } from './message.js';
import type { Schema } from './schema.js';
import { DELIMITED, FIXED32, VARINT, type WireReader } from './wire.js';

/** Refuses fields that the schema lacks, which is how one kind of message is told from another. */
export function parseBinary(file: WireReader, rootSchema: Schema): Message {
  let fieldCount = 0;

  function add(fields: Field[], name: string, value: Field['value']): void {
    checkLimit('fields', ++fieldCount);
    fields.push({ name, value, wasRead: false });
  }

  function readMessage(reader: WireReader, schema: Schema): Message {
    const fields: Field[] = [];
    while (reader.next()) {
      const name = nameOfField(reader, schema);
      const type = schema[name][1];
      if (typeof type === 'object') add(fields, name, readMessage(reader.enter(), type));
      else if (type === 'string') add(fields, name, readString(reader));
      else if (type === 'int' && reader.wireType === VARINT) add(fields, name, reader.varint());
      else {
        const numbers = reader.enter(type === 'int' ? VARINT : FIXED32);
        while (!numbers.done) add(fields, name, type === 'int' ? numbers.varint() : numbers.float32());
      }
    }
    return new Message(fields);
  }

  return readMessage(file, rootSchema);
}

function nameOfField(reader: WireReader, schema: Schema): string {
  for (const name in schema) if (schema[name][0] === reader.field) return name;
  throw reader.damaged(`field ${reader.field} is unknown`);
}

function readString(reader: WireReader): string {
  const text = decodeUtf8(reader.payload(DELIMITED));
  if (text === undefined) throw reader.damaged('a name is not UTF-8');
  return text;
}
