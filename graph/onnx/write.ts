import { InputError } from '../errors.js';
import {
  IR_VERSION,
  type Attribute,
  type Dim,
  type Graph,
  type LocalFunction,
  type Model,
  type Node,
  type Value,
} from '../model.js';
import { withoutPrivateDims } from '../shapes/dims.js';
import { DATA_TYPES } from '../tensor/data-type.js';
import { copyBytes, isDeferred } from '../tensor/deferred.js';
import { byteLengthOf, bytesOf, type TensorData } from '../tensor/tensor.js';
import { ATTRIBUTE_CODES, ModelProto, TensorProto, type ExternalLocation, type Onnx } from './proto.js';

/** Protobuf's limit on one message. */
export const LARGEST_MODEL_BYTES = 2 ** 31 - 1;

export interface WriteOptions {
  /** The initializers whose bytes the caller stores in other files. */
  external?: ReadonlyMap<string, ExternalLocation>;
}

const encoder = new TextEncoder();

/** Bounds that mean "to the end" would overflow an int64 after their trip through a number. */
function safeInteger(value: number): number {
  return Math.min(Math.max(value, Number.MIN_SAFE_INTEGER), Number.MAX_SAFE_INTEGER);
}

function headerOf({ type, dims }: TensorData, name?: string): Onnx.ITensorProto {
  return { name, dataType: DATA_TYPES[type].code, dims: [...dims] };
}

type InitializerWriter = (tensor: TensorData, name: string) => Onnx.ITensorProto;

function writeTensor(tensor: TensorData, name?: string): Onnx.ITensorProto {
  return { ...headerOf(tensor, name), rawData: bytesOf(tensor) };
}

function writeExternalTensor(tensor: TensorData, name: string, where: ExternalLocation): Onnx.ITensorProto {
  return {
    ...headerOf(tensor, name),
    dataLocation: TensorProto.DataLocation.EXTERNAL,
    externalData: Object.entries(where).map(([key, value]) => ({ key, value: String(value) })),
  };
}

function attributeFields({ kind, value }: Attribute): Onnx.IAttributeProto {
  switch (kind) {
    case 'int':
      return { i: safeInteger(value) };
    case 'float':
      return { f: value };
    case 'string':
      return { s: encoder.encode(value) };
    case 'ints':
      return { ints: value.map(safeInteger) };
    case 'floats':
      return { floats: [...value] };
    case 'strings':
      return { strings: value.map((text) => encoder.encode(text)) };
    case 'tensor':
      return { t: writeTensor(value) };
    case 'graph':
      return { g: writeGraph(value) };
    case 'reference':
      return { refAttrName: value };
  }
}

function writeNode({ name, opType, domain, inputs, outputs, attributes, doc }: Node): Onnx.INodeProto {
  const attribute = Object.entries(attributes).map(([key, value]) => ({
    name: key,
    type: ATTRIBUTE_CODES[value.kind === 'reference' ? value.to : value.kind],
    ...attributeFields(value),
  }));
  return { name, opType, domain, input: inputs, output: outputs, attribute, docString: doc };
}

function writeDim(dim: Dim): Onnx.TensorShapeProto.IDimension {
  if (dim === null) return {};
  return typeof dim === 'number' ? { dimValue: dim } : { dimParam: dim };
}

function writeValue({ name, type, dims }: Value): Onnx.IValueInfoProto {
  const shape = dims && { dim: withoutPrivateDims(dims)!.map(writeDim) };
  return { name, type: { tensorType: { elemType: DATA_TYPES[type].code, shape } } };
}

function writeGraph(graph: Graph, writeInitializer: InitializerWriter = writeTensor): Onnx.IGraphProto {
  return {
    name: graph.name || 'graph',
    node: graph.nodes.map(writeNode),
    input: graph.inputs.map(writeValue),
    output: graph.outputs.map(writeValue),
    valueInfo: graph.valueInfo.map(writeValue),
    initializer: [...graph.initializers].map(([name, tensor]) => writeInitializer(tensor, name)),
  };
}

function writeOpsets(opsets: ReadonlyMap<string, number>): Onnx.IOperatorSetIdProto[] {
  return [...opsets].map(([domain, version]) => ({ domain, version }));
}

function writeFunction({
  name,
  domain,
  inputs,
  outputs,
  attributes,
  nodes,
  opsets,
  doc,
}: LocalFunction): Onnx.IFunctionProto {
  return {
    name,
    domain,
    input: inputs,
    output: outputs,
    attribute: attributes,
    node: nodes.map(writeNode),
    opsetImport: writeOpsets(opsets),
    docString: doc,
  };
}

function encode(model: Model, writeInitializer: InitializerWriter): Uint8Array<ArrayBuffer> {
  const writer = ModelProto.encode({
    irVersion: Math.max(model.irVersion ?? 0, IR_VERSION),
    producerName: model.producer ?? 'dragon-onnx',
    opsetImport: writeOpsets(model.opsets),
    graph: writeGraph(model.graph, writeInitializer),
    functions: model.functions.map(writeFunction),
    metadataProps: [...model.metadata].map(([key, value]) => ({ key, value })),
  });
  if (writer.len > LARGEST_MODEL_BYTES) {
    throw new InputError(
      `The model takes ${writer.len} bytes, and one ONNX file holds 2 GB. It needs external data.`,
    );
  }
  const bytes = writer.finish() as Uint8Array<ArrayBuffer>;
  // Small results lie in a pool that protobufjs shares; callers may transfer the buffer, so it must be theirs.
  return bytes.byteLength === bytes.buffer.byteLength ? new Uint8Array(bytes.buffer) : new Uint8Array(bytes);
}

export function writeModel(model: Model, { external }: WriteOptions = {}): Uint8Array<ArrayBuffer> {
  // Deferred weights go in as zeros, then are decoded in place. That spares a copy of them all.
  const deferred = new Map(
    [...model.graph.initializers].filter(([name, tensor]) => isDeferred(tensor) && !external?.has(name)),
  );
  const blank = new Uint8Array(
    [...deferred.values()].reduce((most, tensor) => Math.max(most, byteLengthOf(tensor)), 0),
  );
  const bytes = encode(model, (tensor, name) => {
    if (external?.has(name)) return writeExternalTensor(tensor, name, external.get(name)!);
    if (!deferred.has(name)) return writeTensor(tensor, name);
    return { ...headerOf(tensor, name), rawData: blank.subarray(0, byteLengthOf(tensor)) };
  });
  if (deferred.size === 0) return bytes;
  const written = ModelProto.decode(bytes).graph!.initializer!;
  [...model.graph.initializers].forEach(([name, tensor], i) => {
    if (deferred.has(name)) copyBytes(tensor, written[i].rawData!);
  });
  return bytes;
}
