import { InputError, quote } from '../errors.js';
import type { Model } from '../model.js';
import { copyBytes, tensorFromBytes } from '../tensor/deferred.js';
import { byteLengthOf, type TensorData } from '../tensor/tensor.js';
import type { ExternalLocation } from './proto.js';
import { readModel } from './read.js';
import { LARGEST_MODEL_BYTES, writeModel } from './write.js';

/** A file to store beside a model. A list of them is also onnxruntime's `externalData` session option. */
export interface ExternalFile {
  path: string;
  data: Uint8Array;
}

export interface WrittenModel {
  model: Uint8Array<ArrayBuffer>;
  /** Present when the weights do not fit into one ONNX file. */
  externalData?: (ExternalFile & { data: Uint8Array<ArrayBuffer> })[];
}

/** Tensors start on a page, so that onnxruntime can map them. Smaller ones stay in the model. */
const PAGE_BYTES = 4096;
const ROOM_FOR_NODES = 2 ** 27;

/**
 * Writes one file where the weights fit, and else moves them to `path`, `path.1` and so on.
 * @param mostBytes How many bytes of weights one file holds, unless a single tensor has more.
 */
export function writeModelOfAnySize(
  model: Model,
  path: string = 'model.onnx.data',
  mostBytes: number = LARGEST_MODEL_BYTES - ROOM_FOR_NODES,
): WrittenModel {
  const tensors = Array.from(model.graph.initializers, ([name, tensor]) => ({
    name,
    tensor,
    length: byteLengthOf(tensor),
  }));
  if (tensors.reduce((total, { length }) => total + length, 0) <= mostBytes) {
    return { model: writeModel(model) };
  }
  if (!/^[^/\\]+$/.test(path)) {
    throw new InputError(
      `External data lies beside the model, so it needs a plain file name, not ${quote(path)}.`,
    );
  }
  const external = new Map<string, ExternalLocation>();
  const externalData = layOut(tensors, mostBytes).map((file, index) => {
    const location = index === 0 ? path : `${path}.${index}`;
    for (const { name, offset, length } of file) external.set(name, { location, offset, length });
    return { path: location, data: join(file) };
  });
  return { model: writeModel(model, { external }), externalData };
}

/** Reads a model together with the files that hold its external tensors. */
export function readModelOfAnySize(bytes: Uint8Array, externalData: readonly ExternalFile[]): Model {
  const plain = (path: string): string => path.replace(/^\.\//, '');
  const files = new Map(externalData.map(({ path, data }) => [plain(path), data]));
  return readModel(bytes, {
    external({ location, offset, length }, type, dims) {
      const file = files.get(plain(location));
      if (!file) throw new InputError(`Its data lies in ${quote(location)}. Give that file in externalData.`);
      return tensorFromBytes(type, dims, file.subarray(offset, offset + length));
    },
  });
}

interface Placed {
  name: string;
  tensor: TensorData;
  length: number;
  offset: number;
}

function endOf(file: readonly Placed[]): number {
  const last = file[file.length - 1];
  return last.offset + last.length;
}

function layOut(tensors: readonly Omit<Placed, 'offset'>[], mostBytes: number): Placed[][] {
  const files: Placed[][] = [];
  for (const tensor of tensors.filter(({ length }) => length >= PAGE_BYTES)) {
    const file = files.at(-1);
    const offset = file ? Math.ceil(endOf(file) / PAGE_BYTES) * PAGE_BYTES : 0;
    if (file && offset + tensor.length <= mostBytes) file.push({ ...tensor, offset });
    else files.push([{ ...tensor, offset: 0 }]);
  }
  return files;
}

function join(file: readonly Placed[]): Uint8Array<ArrayBuffer> {
  const data = new Uint8Array(endOf(file));
  for (const { tensor, offset, length } of file) copyBytes(tensor, data.subarray(offset, offset + length));
  return data;
}
