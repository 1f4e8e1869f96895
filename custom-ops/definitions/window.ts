import type { Attribute } from '../../graph/model.js';
import type { AttributeKinds } from './custom-op.js';

/** As on a standard Conv or MaxPool over two axes. */
export const windowAttributes = { strides: 'ints', dilations: 'ints', pads: 'ints' } as const;

/** Hands an op's attributes on to a standard node of its body. */
export function handedOn<A extends AttributeKinds>(kinds: A): Record<keyof A, Attribute> {
  const references = Object.entries(kinds).map(([name, to]) => [
    name,
    { kind: 'reference', value: name, to },
  ]);
  return Object.fromEntries(references);
}
