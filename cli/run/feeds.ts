// Finds, among the files that were named, an array for each input.
import { existsSync } from 'node:fs';
import type { InferenceSession } from 'onnxruntime-common';
import type { Need } from '../../data/arrays/fitting.js';
import { matchArrays } from '../../data/arrays/loader.js';
import { openArrays } from '../../data/arrays/node-files.js';
import type { SampleArray } from '../../data/dataset.js';
import { InputError, quote } from '../../graph/errors.js';
import { RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Value } from '../../graph/model.js';
import { quoteAll } from '../../graph/option-checks.js';
import type { DataType } from '../../graph/tensor/data-type.js';

export interface FeedFile {
  path: string;
  /** The input that a .npy file feeds. */
  name?: string;
}

export interface Feed {
  array: SampleArray;
  /** What messages call it. */
  subject: string;
}

/** `NAME=FILE`, or a file alone. */
export function parseFeedFile(text: string): FeedFile {
  const split = existsSync(text) ? -1 : text.indexOf('=');
  return split < 0 ? { path: text } : { name: text.slice(0, split), path: text.slice(split + 1) };
}

export function inputsOf(session: InferenceSession): Value[] {
  return session.inputMetadata.map((input) => {
    if (!input.isTensor)
      throw new InputError(`Input ${quote(input.name)} is not a tensor, so no file can feed it.`);
    // onnxruntime describes an unknown rank as it does a scalar.
    const dims = input.shape.length > 0 ? input.shape.map((size) => (size === '' ? null : size)) : undefined;
    return { name: input.name, type: input.type as DataType, dims };
  });
}

function feedsIn({ path, name }: FeedFile, needs: readonly Need[]): [string, Feed][] {
  const [opened, names] = [openArrays(path), needs.map((need) => need.name)];
  const refuse = (given: Iterable<string>): never => {
    throw new InputError(`${quote(path)} gives ${quoteAll(given)}, but the inputs are ${quoteAll(names)}.`);
  };
  if ('arrays' in opened) {
    if (name !== undefined)
      throw new InputError(`${quote(path)} names its own arrays. Give it without ${quote(`${name}=`)}.`);
    const matches = [
      ...matchArrays(
        opened,
        needs.filter(({ name }) => name !== RANDOM_STATE || opened.arrays.has(name)),
      ),
    ];
    if (matches.length === 0) refuse(opened.arrays.keys());
    return matches.map(([input, source]) => [
      input,
      { array: opened.arrays.get(source)!, subject: `The array ${quote(source)} of ${quote(path)}` },
    ]);
  }
  const [only, ...others] = needs.filter(({ name, labels }) => name !== RANDOM_STATE && !labels);
  if (name === undefined && (!only || others.length > 0))
    throw new InputError(`Say which input ${quote(path)} feeds, as NAME=FILE. They are ${quoteAll(names)}.`);
  if (name !== undefined && !names.includes(name)) refuse([name]);
  return [[name ?? only.name, { array: opened, subject: quote(path) }]];
}

/** Adds to `feeds`. An .npz file may hold other arrays too. */
export function openFeeds(
  files: readonly FeedFile[],
  needs: readonly Need[],
  feeds: Map<string, Feed> = new Map(),
): Map<string, Feed> {
  const named = new Set(files.map(({ name }) => name));
  for (const file of files) {
    // An input that a file names is not for another's array to guess at.
    const open = needs.filter(({ name }) => file.name !== undefined || !(named.has(name) || feeds.has(name)));
    for (const [name, feed] of feedsIn(file, open)) {
      if (feeds.has(name))
        throw new InputError(`${quote(file.path)} gives input ${quote(name)} a second time. Give it once.`);
      feeds.set(name, feed);
    }
  }
  return feeds;
}
