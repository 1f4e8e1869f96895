import onnxProto, { type onnx as Onnx } from 'onnx-proto';
import type { AttributeKind } from '../model.js';

// onnx-proto is CommonJS with no named exports that Node can see.
export const { ModelProto, TensorProto } = onnxProto.onnx;

export type { Onnx };

export const ATTRIBUTE_CODES: Readonly<Record<AttributeKind, number>> = {
  float: 1,
  int: 2,
  string: 3,
  tensor: 4,
  graph: 5,
  floats: 6,
  ints: 7,
  strings: 8,
};

/** Where a tensor's bytes lie in a file beside the model. */
export interface ExternalLocation {
  location: string;
  offset: number;
  length: number;
}
