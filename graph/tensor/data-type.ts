/** Each element type: its number in ONNX, and the array that holds it (float16 as raw bits). */
export const DATA_TYPES = {
  float32: { code: 1, array: Float32Array },
  uint8: { code: 2, array: Uint8Array },
  int8: { code: 3, array: Int8Array },
  uint16: { code: 4, array: Uint16Array },
  int16: { code: 5, array: Int16Array },
  int32: { code: 6, array: Int32Array },
  int64: { code: 7, array: BigInt64Array },
  bool: { code: 9, array: Uint8Array },
  float16: { code: 10, array: Uint16Array },
  float64: { code: 11, array: Float64Array },
  uint32: { code: 12, array: Uint32Array },
  uint64: { code: 13, array: BigUint64Array },
} as const;

export type DataType = keyof typeof DATA_TYPES;

export type TypedArray =
  | Float32Array
  | Float64Array
  | Int8Array
  | Int16Array
  | Int32Array
  | BigInt64Array
  | Uint8Array
  | Uint16Array
  | Uint32Array
  | BigUint64Array;

const TYPE_BY_CODE = new Map<number, DataType>(
  Object.entries(DATA_TYPES).map(([type, { code }]) => [code, type as DataType]),
);

export function typeFromCode(code: number): DataType | undefined {
  return TYPE_BY_CODE.get(code);
}

export function isDataType(name: string): name is DataType {
  return Object.hasOwn(DATA_TYPES, name);
}

export function isFloat(type: DataType): boolean {
  return type === 'float32' || type === 'float16' || type === 'float64';
}

export function bytesPerElement(type: DataType): number {
  return DATA_TYPES[type].array.BYTES_PER_ELEMENT;
}
