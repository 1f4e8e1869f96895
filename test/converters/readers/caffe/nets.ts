// Small nets, written as text.
import { convert, type ConvertOptions } from '../../../../converters/convert.js';
import { tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import type { Tensors } from '../../../support/cases.js';
import { runOnStock } from '../../../support/run.js';

export const floats = (dims: number[], ...values: number[]) => tensorOf('float32', dims, values);
export const x = floats([1, 2, 2, 2], 1, -2, 3, 4, -1, 2, 0, 6);
export const likeX = (...values: number[]) => floats([1, 2, 2, 2], ...values);
export const mapped = (f: (value: number, index: number) => number) => likeX(...toNumbers(x).map(f));
export const perChannel = (f: (value: number, channel: number) => number) =>
  mapped((value, i) => f(value, i >> 2));

export function layer(type: string, more = '', { name = 'l', bottoms = ['x'], top = 'y' } = {}) {
  return `layer { name: "${name}" type: "${type}" bottom: ${JSON.stringify(bottoms)} top: "${top}" ${more} }\n`;
}

export function convertNet(layers: string, feeds: Tensors = { x }, options: ConvertOptions = {}) {
  const inputs = Object.entries(feeds).map(
    ([name, { dims }]) => `input: "${name}" input_shape { dim: [${dims}] }`,
  );
  return convert(`${inputs.join('\n')}\n${layers}`, options);
}

export const run = (layers: string, feeds: Tensors = { x }, options?: ConvertOptions) =>
  runOnStock(convertNet(layers, feeds, options).model, feeds);

export const blobs = (...tensors: ReturnType<typeof floats>[]) =>
  Object.fromEntries(tensors.map((tensor, i) => [`l/param:${i}`, tensor]));
