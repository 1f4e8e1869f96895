import { existsSync } from 'node:fs';
import type { InferenceSession } from 'onnxruntime-common';
import { InputError, quote } from '../graph/errors.js';
import type { DataType } from '../graph/tensor/data-type.js';
import type { TensorType } from '../graph/model.js';
import type { TensorData } from '../graph/tensor/tensor.js';
import { readTensorFile } from './files.js';
import { formatType } from './print.js';

export interface FeedFile {
  path: string;
  /** The input that a .npy file feeds. */
  name?: string;
}

/** `NAME=FILE`, or a file alone. */
export function parseFeedFile(text: string): FeedFile {
  const split = existsSync(text) ? -1 : text.indexOf('=');
  return split < 0 ? { path: text } : { name: text.slice(0, split), path: text.slice(split + 1) };
}

export function inputTypesOf(session: InferenceSession): Map<string, TensorType> {
  return new Map(
    session.inputMetadata.map((input) => {
      if (!input.isTensor)
        throw new InputError(`Input ${quote(input.name)} is not a tensor, so no file can feed it.`);
      // onnxruntime describes an unknown rank as it does a scalar.
      const dims =
        input.shape.length > 0 ? input.shape.map((size) => (size === '' ? null : size)) : undefined;
      return [input.name, { type: input.type as DataType, dims }];
    }),
  );
}

async function namedTensors(
  { path, name }: FeedFile,
  wanted: readonly string[],
): Promise<Map<string, TensorData>> {
  const contents = await readTensorFile(path);
  if (contents instanceof Map) {
    if (name === undefined) return contents;
    throw new InputError(`${quote(path)} names its own arrays. Give it without ${quote(`${name}=`)}.`);
  }
  if (name === undefined && wanted.length !== 1) {
    throw new InputError(
      `Say which input ${quote(path)} feeds, as NAME=FILE. They are ${wanted.map(quote).join(', ')}.`,
    );
  }
  return new Map([[name ?? wanted[0], contents]]);
}

function fits(tensor: TensorData, { type, dims }: TensorType): boolean {
  if (tensor.type !== type) return false;
  if (!dims) return true;
  return (
    dims.length === tensor.dims.length &&
    dims.every((size, i) => typeof size !== 'number' || size === tensor.dims[i])
  );
}

/** Reads a tensor for each input that has no default. An .npz file may hold other arrays too. */
export async function readFeeds(
  files: readonly FeedFile[],
  inputs: ReadonlyMap<string, TensorType>,
  defaults: ReadonlyMap<string, TensorData>,
): Promise<Map<string, TensorData>> {
  const wanted = [...inputs.keys()].filter((name) => !defaults.has(name));
  const feeds = new Map<string, TensorData>();
  for (const file of files) {
    const tensors = await namedTensors(file, wanted);
    const used = [...tensors].filter(([name]) => inputs.has(name));
    if (used.length === 0) {
      const given = [...tensors.keys()].map(quote).join(', ') || 'nothing';
      throw new InputError(
        `${quote(file.path)} gives ${given}, but the inputs are ${wanted.map(quote).join(', ')}.`,
      );
    }
    for (const [name, tensor] of used) {
      const subject = `${quote(file.path)} gives input ${quote(name)}`;
      if (feeds.has(name)) throw new InputError(`${subject} a second time. Give it once.`);
      if (!fits(tensor, inputs.get(name)!)) {
        throw new InputError(
          `${subject} as ${formatType(tensor)}. Save it as ${formatType(inputs.get(name)!)}.`,
        );
      }
      feeds.set(name, tensor);
    }
  }
  const missing = wanted.filter((name) => !feeds.has(name));
  if (missing.length === 0) return new Map([...defaults, ...feeds]);
  const list = missing.map((name) => `${quote(name)} (${formatType(inputs.get(name)!)})`).join(', ');
  throw new InputError(
    `No data was given for ${list}. Pass NAME=FILE.npy, or an .npz file with those names.`,
  );
}
