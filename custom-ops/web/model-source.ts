import type { InferenceSession } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { readModel } from '../../graph/read.js';
import { tensorFromBytes } from '../../graph/tensor.js';

type Source = string | Blob | Uint8Array | ArrayBufferLike;

async function load(source: Source): Promise<Uint8Array> {
  if (source instanceof Uint8Array) return source;
  if (source instanceof Blob) return new Uint8Array(await source.arrayBuffer());
  if (typeof source !== 'string') return new Uint8Array(source);
  const response = await fetch(source);
  if (!response.ok) throw new InputError(`Fetching ${quote(source)} gave the status ${response.status}.`);
  return new Uint8Array(await response.arrayBuffer());
}

/** Reads a model from its bytes or its URL, with the files of onnxruntime's option `externalData`. */
export async function loadModel(
  source: Source,
  externalData: InferenceSession.SessionOptions['externalData'] = [],
): Promise<Model> {
  const plain = (path: string): string => path.replace(/^\.\//, '');
  const entries = externalData.map(async (file) => {
    const { path, data } =
      typeof file === 'object' && 'path' in file ? file : { path: String(file), data: file };
    return [plain(path), await load(data)] as const;
  });
  const files = new Map(await Promise.all(entries));
  return readModel(await load(source), {
    external({ location, offset, length }, type, dims) {
      const file = files.get(plain(location));
      if (!file) throw new InputError(`Its data lies in ${quote(location)}. Give that file in externalData.`);
      return tensorFromBytes(type, dims, file.subarray(offset, offset + length));
    },
  });
}
