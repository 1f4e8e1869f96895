import { InputError, quote } from '../../../graph/errors.js';
import type { Dim, TensorType } from '../../../graph/model.js';
import { DATA_TYPES, isDataType } from '../../../graph/tensor/data-type.js';

function parseDim(text: string): Dim {
  if (/^\d+$/.test(text)) return Number(text);
  if (text === '?' || text === '-1') return null;
  if (/^[a-z_]\w*$/i.test(text)) return text;
  throw new InputError(
    `${quote(text)} is not a size. Give whole numbers, names such as N, or ?, with commas between.`,
  );
}

/** An input as a person types it: `NAME=TYPE:SIZES`, `NAME=TYPE` for any shape, or `NAME=TYPE:` for a scalar. */
export function parseInputSpec(text: string): [string, TensorType] {
  const [, name, type, sizes] = /^(.+)=(\w+)(?::(.*))?$/s.exec(text) ?? [];
  if (!name) throw new InputError(`Write an input as data=float32:N,3,224,224, not ${quote(text)}.`);
  if (!isDataType(type)) {
    throw new InputError(`${quote(type)} is not a type. Use one of ${Object.keys(DATA_TYPES).join(', ')}.`);
  }
  return [name, { type, dims: sizes === '' ? [] : sizes?.split(',').map((size) => parseDim(size.trim())) }];
}
