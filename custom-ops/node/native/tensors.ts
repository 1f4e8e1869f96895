// Between onnxruntime's tensors and the addon's.
import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../../graph/errors.js';
import { DATA_TYPES } from '../../../graph/tensor/data-type.js';
import { viewAsBytes } from '../../../graph/tensor/tensor.js';
import type { InputTensor, OutputTensor, ValueDescription } from './addon.js';
import { DeviceBuffer } from './cuda.js';
import type { Ort } from './onnxruntime.js';
import { isPrivate } from './private-memory.js';
import { countOutput } from './reclaim.js';

interface ElementType {
  code: number;
  array?: new (buffer: ArrayBuffer) => ArrayBufferView;
}

const ELEMENT_TYPES: Record<Tensor.Type, ElementType> = {
  ...DATA_TYPES,
  string: { code: 8 },
  uint4: { code: 21, array: Uint8Array },
  int4: { code: 22, array: Uint8Array },
};

const TYPE_BY_CODE = new Map(
  Object.entries(ELEMENT_TYPES).map(([type, { code }]) => [code, type as Tensor.Type]),
);

export function toMetadata({
  name,
  type: code,
  shape = [],
}: ValueDescription): InferenceSession.ValueMetadata {
  if (code === undefined) return { name, isTensor: false };
  const type = TYPE_BY_CODE.get(code);
  if (type) return { name, isTensor: true, type, shape };
  throw new InputError(
    `${quote(name)} has ONNX type ${code}, which JavaScript lacks. Cast it inside the model.`,
  );
}

function dataOf(name: string, type: Tensor.Type, tensor: Tensor): InputTensor[2] {
  if (tensor.location === 'gpu-buffer' && tensor.gpuBuffer instanceof DeviceBuffer)
    return tensor.gpuBuffer.handle;
  if (tensor.location === 'none') throw new InputError(`The tensor for ${quote(name)} has been disposed.`);
  const { data } = tensor;
  if (type === 'string' ? !Array.isArray(data) : !ArrayBuffer.isView(data)) {
    throw new InputError(`The data of ${quote(name)} must be ${type === 'string' ? 'an' : 'a typed'} array.`);
  }
  if (Array.isArray(data)) return [...data];
  // Node-API does not know Float16Array.
  return type === 'float16' ? viewAsBytes(data) : data;
}

/**
 * Like onnxruntime-node, it takes any object with a tensor's fields. It gives only plain data, since a getter that
 * ran inside the addon could take away a buffer that was read before.
 */
export function toNative(name: string, tensor: Tensor): InputTensor {
  const type = tensor?.type;
  if (!Object.hasOwn(ELEMENT_TYPES, type) || !Array.isArray(tensor.dims)) {
    throw new InputError(`The value for ${quote(name)} must be a Tensor.`);
  }
  const dims = [...tensor.dims];
  if (!dims.every((size) => Number.isSafeInteger(size) && size >= 0)) {
    throw new InputError(`The dims of ${quote(name)} must be whole numbers.`);
  }
  return [ELEMENT_TYPES[type].code, dims, dataOf(name, type, tensor), isPrivate(tensor)];
}

/** What a run in the background would copy. */
export function exposedBytes(tensors: readonly (InputTensor | undefined)[]): number {
  return tensors.reduce((sum, tensor) => {
    const [, , data, inPlace] = tensor ?? [];
    return ArrayBuffer.isView(data) && !inPlace ? sum + data.byteLength : sum;
  }, 0);
}

export function fromNative(ort: Ort, [code, dims, data]: OutputTensor): Tensor {
  const type = TYPE_BY_CODE.get(code)!;
  const { array } = ELEMENT_TYPES[type];
  if (array) countOutput((data as ArrayBuffer).byteLength);
  return new ort.Tensor(type, (array ? new array(data as ArrayBuffer) : data) as Tensor.DataType, dims);
}

/** Fills a preallocated output that the runtime could not write to itself. */
export function copyInto(name: string, target: Tensor, result: Tensor): Tensor {
  const [wanted, got] = [target, result].map(({ type, dims }) => `${type}[${dims}]`);
  if (wanted !== got)
    throw new InputError(`Output ${quote(name)} is ${got}, and its tensor in fetches ${wanted}.`);
  if (Array.isArray(target.data)) Object.assign(target.data, result.data);
  else viewAsBytes(target.data).set(viewAsBytes(result.data as ArrayBufferView));
  return target;
}
