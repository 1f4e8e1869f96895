import type { Case } from './cases.js';

/** Opens the batch size, and the image size where no fully connected layer fixes it. */
export function symbolicTypes({ inputTypes, name }: Case): Case['inputTypes'] {
  const entries = Object.entries(inputTypes).map(([input, { type, dims }]) => {
    const isOpen = (axis: number) => axis === 0 || (axis >= 2 && name.startsWith('vision/'));
    return [input, { type, dims: dims!.map((size, axis) => (isOpen(axis) ? `${input}_${axis}` : size)) }];
  });
  return Object.fromEntries(entries);
}
