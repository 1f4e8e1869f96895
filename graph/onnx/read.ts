import { allNodes } from '../edit.js';
import { InputError, messageOf, quote } from '../errors.js';
import type {
  Attribute,
  AttributeKind,
  Dim,
  Graph,
  LocalFunction,
  Model,
  Node,
  NodeMetadata,
  Value,
} from '../model.js';
import { isPrivateDim } from '../shapes/dims.js';
import { bytesPerElement, typeFromCode, type DataType } from '../tensor/data-type.js';
import { tensorFromBytes } from '../tensor/deferred.js';
import { elementCount, tensorOf, type TensorData } from '../tensor/tensor.js';
import { readNodeMetadata } from './node-metadata.js';
import { ATTRIBUTE_CODES, ModelProto, TensorProto, type ExternalLocation, type Onnx } from './proto.js';

export interface ReadOptions {
  /** Supplies a tensor that the model keeps in another file. */
  external?: (where: ExternalLocation, type: DataType, dims: number[]) => TensorData;
}

const decoder = new TextDecoder();

const KIND_BY_CODE = new Map(
  Object.entries(ATTRIBUTE_CODES).map(([kind, code]) => [code, kind as AttributeKind]),
);

/** protobufjs gives a 64-bit integer as a `Long` where it finds that package, and else as a number. */
function integer(value: unknown): number {
  return Number(String(value ?? 0));
}

function readType(code: number | null | undefined, name: string): DataType {
  const type = typeFromCode(code ?? 0);
  if (type) return type;
  const label = TensorProto.DataType[code ?? 0] ?? code;
  throw new InputError(
    `Tensor ${quote(name)} has the element type ${label}. Only numeric tensors are supported.`,
  );
}

function listedValues(proto: Onnx.ITensorProto, type: DataType): (number | bigint)[] {
  if (type === 'float32') return proto.floatData!;
  if (type === 'float64') return proto.doubleData!;
  if (type !== 'int64' && type !== 'uint64' && type !== 'uint32') return proto.int32Data!;
  const wide = type === 'int64' ? proto.int64Data! : proto.uint64Data!;
  return wide.map((value) => (typeof value === 'number' ? value : BigInt(String(value))));
}

function externalLocation(proto: Onnx.ITensorProto, length: number): ExternalLocation {
  const entries = new Map(proto.externalData!.map(({ key, value }) => [key, value]));
  return { location: entries.get('location') ?? '', offset: integer(entries.get('offset')), length };
}

function readTensor(proto: Onnx.ITensorProto, { external }: ReadOptions): TensorData {
  const name = proto.name ?? '';
  const type = readType(proto.dataType, name);
  const dims = proto.dims!.map(integer);
  try {
    if (proto.dataLocation === TensorProto.DataLocation.EXTERNAL) {
      const where = externalLocation(proto, elementCount(dims) * bytesPerElement(type));
      if (external) return external(where, type, dims);
      throw new InputError(`Its data lies in the file ${quote(where.location)}, which was not given.`);
    }
    if (proto.rawData?.length) return tensorFromBytes(type, dims, proto.rawData);
    // The list holds float16 as bits.
    return { ...tensorOf(type === 'float16' ? 'uint16' : type, dims, listedValues(proto, type)), type };
  } catch (cause) {
    throw new InputError(`Tensor ${quote(name)} cannot be read. ${messageOf(cause)}`, { cause });
  }
}

function readAttribute(proto: Onnx.IAttributeProto, options: ReadOptions): Attribute {
  const kind = KIND_BY_CODE.get(proto.type!);
  if (kind && proto.refAttrName) return { kind: 'reference', value: proto.refAttrName, to: kind };
  if (kind === 'int') return { kind, value: integer(proto.i) };
  if (kind === 'float') return { kind, value: proto.f! };
  if (kind === 'string') return { kind, value: decoder.decode(Uint8Array.from(proto.s!)) };
  if (kind === 'ints') return { kind, value: proto.ints!.map(integer) };
  if (kind === 'floats') return { kind, value: proto.floats! };
  if (kind === 'strings') return { kind, value: proto.strings!.map((text) => decoder.decode(text)) };
  if (kind === 'tensor' && proto.t) return { kind, value: readTensor(proto.t, options) };
  if (kind === 'graph' && proto.g) return { kind, value: readGraph(proto.g, options, readFormal) };
  throw new InputError(`Attribute ${quote(proto.name!)} is of a kind that is not supported (${proto.type}).`);
}

function readDomain(domain: string | null | undefined): string {
  return !domain || domain === 'ai.onnx' ? '' : domain;
}

function readNode(proto: Onnx.INodeProto, options: ReadOptions): Node {
  return {
    name: proto.name!,
    opType: proto.opType!,
    domain: readDomain(proto.domain),
    inputs: proto.input!,
    outputs: proto.output!,
    attributes: Object.fromEntries(
      proto.attribute!.map((each) => [each.name!, readAttribute(each, options)]),
    ),
    doc: proto.docString || undefined,
  };
}

function readDim(proto: Onnx.TensorShapeProto.IDimension): Dim {
  if (Object.hasOwn(proto, 'dimValue')) return integer(proto.dimValue) < 0 ? null : integer(proto.dimValue);
  const name = proto.dimParam;
  return !name || name === 'None' || isPrivateDim(name) ? null : name;
}

function readValue({ name, type }: Onnx.IValueInfoProto): Value {
  const tensor = type?.tensorType;
  return { name: name!, type: readType(tensor?.elemType, name!), dims: tensor?.shape?.dim!.map(readDim) };
}

/** A subgraph need not state the types of its inputs and outputs. Upgrading the model infers them. */
function readFormal(proto: Onnx.IValueInfoProto): Value {
  const typed = proto.type?.tensorType?.elemType || proto.type?.sequenceType || proto.type?.optionalType;
  return typed ? readValue(proto) : { name: proto.name!, type: 'float32' };
}

function readGraph(
  proto: Onnx.IGraphProto,
  options: ReadOptions,
  readEnd: typeof readValue = readValue,
): Graph {
  if (proto.sparseInitializer?.length)
    throw new InputError('Sparse initializers are not supported. Store them dense.');
  const initializers = new Map(
    proto.initializer!.map((tensor) => [tensor.name!, readTensor(tensor, options)]),
  );
  return {
    name: proto.name!,
    nodes: proto.node!.map((node) => readNode(node, options)),
    // Older exporters list every weight as an input too.
    inputs: proto.input!.filter(({ name }) => !initializers.has(name!)).map(readEnd),
    outputs: proto.output!.map(readEnd),
    initializers,
    valueInfo: proto
      .valueInfo!.filter(({ type }) => typeFromCode(type?.tensorType?.elemType ?? 0))
      .map(readValue),
  };
}

function readOpsets(imports: Onnx.IOperatorSetIdProto[]): Map<string, number> {
  return new Map(imports.map(({ domain, version }) => [readDomain(domain), integer(version)]));
}

function readFunction(proto: Onnx.IFunctionProto, options: ReadOptions): LocalFunction {
  const nodes = proto.node!.map((node) => readNode(node, options));
  const used = allNodes(nodes).flatMap(({ attributes }) => Object.values(attributes));
  // Attributes with defaults came with IR 9, in a field that onnx-proto skips.
  if (used.some(({ kind, value }) => kind === 'reference' && !proto.attribute!.includes(value))) {
    throw new InputError(
      `Function ${quote(proto.name!)} has attribute defaults. Export it with functions inlined.`,
    );
  }
  return {
    name: proto.name!,
    domain: readDomain(proto.domain),
    inputs: proto.input!,
    outputs: proto.output!,
    attributes: proto.attribute!,
    nodes,
    opsets: readOpsets(proto.opsetImport!),
    doc: proto.docString || undefined,
  };
}

function decode(bytes: Uint8Array): Onnx.ModelProto {
  if (!(bytes instanceof Uint8Array))
    throw new InputError('A model must be the bytes of an ONNX file, in a Uint8Array.');
  const refusal = 'This is not a whole ONNX model. If it is a Dragon or Caffe graph, convert it first.';
  let proto: Onnx.ModelProto;
  try {
    proto = ModelProto.decode(bytes);
  } catch (cause) {
    throw new InputError(refusal, { cause });
  }
  if (!proto.graph || proto.opsetImport.length === 0) throw new InputError(refusal);
  return proto;
}

/** Nothing that the model computes depends on it, so a damaged entry is no reason to refuse the file. */
function nodeMetadataOf(bytes: Uint8Array): NodeMetadata | undefined {
  try {
    return readNodeMetadata(bytes);
  } catch {
    return undefined;
  }
}

/** Tensors share the memory of `bytes` where they can. */
export function readModel(bytes: Uint8Array, options: ReadOptions = {}): Model {
  const proto = decode(bytes);
  return {
    graph: readGraph(proto.graph!, options),
    opsets: readOpsets(proto.opsetImport),
    functions: proto.functions.map((each) => readFunction(each, options)),
    metadata: new Map(proto.metadataProps.map(({ key, value }) => [key!, value!])),
    irVersion: integer(proto.irVersion),
    producer: proto.producerName || undefined,
    nodeMetadata: integer(proto.irVersion) >= 10 ? nodeMetadataOf(bytes) : undefined,
  };
}
