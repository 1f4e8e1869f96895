import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { readSource, type ReadOptions } from '../../../converters/readers/index.js';
import { InputError } from '../../../graph/errors.js';
import { toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';

export const fixture = (name: string) =>
  new Uint8Array(readFileSync(new URL(`fixtures/${name}`, import.meta.url)));

/** One byte for each character. */
export const bytes = (text: string) => new Uint8Array(Buffer.from(text, 'latin1'));

export function read(graph: Uint8Array | string, options?: ReadOptions) {
  const source = readSource(graph, options);
  if (source.kind !== 'network') throw new Error('The graph was taken for an ONNX file.');
  return source;
}

export const plain = (tensors: Map<string, TensorData>) =>
  Object.fromEntries([...tensors].map(([name, t]) => [name, [t.type, t.dims, toNumbers(t)]]));

export function expectRefusal(action: () => unknown, message: RegExp) {
  expect(action).toThrow(InputError);
  expect(action).toThrow(message);
}

function varint(value: number): number[] {
  return value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))];
}

/** A protobuf field: a number as a varint, and anything else with its length. */
export function field(
  number: number,
  ...parts: [number] | (string | Uint8Array | Float32Array | Float64Array)[]
) {
  if (typeof parts[0] === 'number') return Uint8Array.from([...varint(number * 8), ...varint(parts[0])]);
  const body = Buffer.concat(
    parts.map((part) =>
      typeof part === 'object'
        ? new Uint8Array(part.buffer, part.byteOffset, part.byteLength)
        : bytes(`${part}`),
    ),
  );
  return new Uint8Array(
    Buffer.concat([Uint8Array.from([...varint(number * 8 + 2), ...varint(body.length)]), body]),
  );
}
