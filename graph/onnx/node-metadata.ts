// A node's `metadata_props` came with IR 10, in a field that onnx-proto skips.
import protobuf from 'protobufjs/minimal.js';
import type { NodeMetadata } from '../model.js';

const FIELDS = { graph: 7, node: 1, output: 2, metadata: 9, key: 1, value: 2 };
const LENGTH_DELIMITED = 2;

function* valuesOf(message: Uint8Array, field: number): Generator<Uint8Array> {
  const reader = protobuf.Reader.create(message);
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag === ((field << 3) | LENGTH_DELIMITED)) yield reader.bytes();
    else reader.skipType(tag & 7);
  }
}

const decoder = new TextDecoder();

function textOf(message: Uint8Array, field: number): string {
  const [first] = valuesOf(message, field);
  return decoder.decode(first);
}

/** Of the main graph of a model's file. */
export function readNodeMetadata(model: Uint8Array): NodeMetadata {
  const nodes = [...valuesOf(model, FIELDS.graph)].flatMap((graph) => [...valuesOf(graph, FIELDS.node)]);
  const entriesOf = (node: Uint8Array): [string, string][] =>
    Array.from(valuesOf(node, FIELDS.metadata), (entry) => [
      textOf(entry, FIELDS.key),
      textOf(entry, FIELDS.value),
    ]);
  return new Map(nodes.map((node) => [textOf(node, FIELDS.output), new Map(entriesOf(node))]));
}
