import { decodeUtf8 } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { Message, type Field } from './message.js';
import type { Schema } from './schema.js';
import { DELIMITED, FIXED32, VARINT, type WireReader } from './wire.js';

/** Refuses fields that the schema lacks, which is how one kind of message is told from another. */
export function parseBinary(file: WireReader, rootSchema: Schema): Message {
  let fieldCount = 0;

  function readMessage(reader: WireReader, schema: Schema): Message {
    const fields: Field[] = [];
    const known = Object.entries(schema);
    while (reader.next()) {
      const entry = known.find(([, [number]]) => number === reader.field);
      if (!entry) throw reader.damaged(`field ${reader.field} is unknown`);
      for (const value of readValues(reader, entry[1][1])) {
        checkLimit('fields', ++fieldCount);
        fields.push({ name: entry[0], value, wasRead: false });
      }
    }
    return new Message(fields);
  }

  function readValues(reader: WireReader, type: Schema[string][1]): Iterable<Field['value']> {
    if (typeof type === 'object') return [readMessage(reader.enter(), type)];
    if (type !== 'string') return readNumbers(reader.enter(type === 'int' ? VARINT : FIXED32), type);
    const text = decodeUtf8(reader.payload(DELIMITED));
    if (text === undefined) throw reader.damaged('a name is not UTF-8');
    return [text];
  }

  return readMessage(file, rootSchema);
}

function* readNumbers(reader: WireReader, type: 'int' | 'float'): Iterable<number> {
  while (!reader.done) yield type === 'int' ? reader.varint() : reader.float32();
}
