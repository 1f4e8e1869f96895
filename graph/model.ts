import type { DataType } from './tensor/data-type.js';
import type { TensorData } from './tensor/tensor.js';

export const IR_VERSION = 8;
export const OPSET = 18;

/** A size: fixed, named (equal names are equal sizes) or unknown. */
export type Dim = number | string | null;

export interface TensorType {
  readonly type: DataType;
  /** Absent when even the rank is unknown. */
  readonly dims?: readonly Dim[];
}

/** A named tensor in a graph. */
export interface Value extends TensorType {
  readonly name: string;
}

export interface AttributeValues {
  int: number;
  float: number;
  string: string;
  ints: readonly number[];
  floats: readonly number[];
  strings: readonly string[];
  tensor: TensorData;
  graph: Graph;
}

export type AttributeKind = keyof AttributeValues;

export type Attribute =
  | { [K in AttributeKind]: { readonly kind: K; readonly value: AttributeValues[K] } }[AttributeKind]
  /** Inside a function: the caller's attribute of that name. */
  | { readonly kind: 'reference'; readonly value: string; readonly to: AttributeKind };

export interface Node {
  name: string;
  opType: string;
  /** Empty for standard ONNX. */
  domain: string;
  /** An empty name is an absent tensor. */
  inputs: string[];
  outputs: string[];
  attributes: Record<string, Attribute>;
  doc?: string;
}

export interface Graph {
  name: string;
  /** In topological order. */
  nodes: Node[];
  inputs: Value[];
  outputs: Value[];
  initializers: Map<string, TensorData>;
  /** Declared types of inner tensors. */
  valueInfo: Value[];
}

export interface LocalFunction {
  name: string;
  domain: string;
  inputs: string[];
  outputs: string[];
  attributes: string[];
  nodes: Node[];
  opsets: Map<string, number>;
  doc?: string;
}

/** What an exporter noted on each node of the main graph, by the node's first output. */
export type NodeMetadata = ReadonlyMap<string, ReadonlyMap<string, string>>;

export interface Model {
  graph: Graph;
  /** Version by domain. */
  opsets: Map<string, number>;
  functions: LocalFunction[];
  metadata: Map<string, string>;
  /** As read from a file; absent means `IR_VERSION`. */
  irVersion?: number;
  producer?: string;
  /** As read from a file. It is not written. */
  nodeMetadata?: NodeMetadata;
}
