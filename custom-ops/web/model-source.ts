import type { InferenceSession } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import { readModelOfAnySize } from '../../graph/onnx/external-data.js';
import type { Model } from '../../graph/model.js';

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
  const files = externalData.map(async (file) => {
    const { path, data } =
      typeof file === 'object' && 'path' in file ? file : { path: String(file), data: file };
    return { path, data: await load(data) };
  });
  const [bytes, ...loaded] = await Promise.all([load(source), ...files]);
  return readModelOfAnySize(bytes, loaded);
}
