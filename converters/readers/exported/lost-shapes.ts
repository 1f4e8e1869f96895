// Nodes that lost an argument which changes the shape of their result. Each lists what it may have been.
import { attribute } from '../../../graph/attributes.js';
import { range } from '../../../graph/shapes/dims.js';
import { argumentsOf, operatorOf, type Translation } from './export.js';
import type { Arguments } from './guesses.js';

const MOST_DROPPED_AXES = 4;

/** Dragon's merges axes and keeps the others; ONNX's makes a matrix. */
const flatten: Translation = (node, { clues, dimsOf, choose }) => {
  const args = argumentsOf(node);
  if (clues.dialect === '2019') return operatorOf(node, 'Flatten', args);
  const rank = dimsOf(node.inputs[0])?.length ?? 0;
  const axis = attribute(node, 'axis', 'int', 0);
  const ends = [-1, ...range((axis < 0 ? axis + rank : axis) + 1, rank - 1).reverse()];
  return operatorOf(node, 'Flatten', {
    ...args,
    ...choose(
      'Flatten',
      ends.map((end_axis) => ({ end_axis })),
    ),
  });
};

/**
 * `split` holds each part's size along the lost axis. Where `unbind` dropped that axis, it is the size of the one
 * that took its place.
 */
const split: Translation = (node, { clues, dimsOf, choose }) => {
  const sizes = attribute(node, 'split', 'ints');
  if (!sizes || node.attributes.axis) return undefined;
  const dims = dimsOf(node.inputs[0]) ?? [];
  const total = sizes.reduce((sum, size) => sum + size, 0);
  const unbinds = (axis: number): boolean =>
    clues.dialect === '2024' &&
    dims[axis] === sizes.length &&
    sizes.every((size) => size === sizes[0]) &&
    [dims[axis + 1], dims[axis - 1]].includes(sizes[0]);
  const axes = range(0, dims.length);
  const { axis = 0, keepdims = 1 } = choose('Split', [
    ...axes.filter((axis) => dims[axis] === total).map((axis) => ({ axis, keepdims: 1 })),
    ...axes.filter(unbinds).map((axis) => ({ axis, keepdims: 0 })),
  ]);
  return operatorOf(node, 'Split', { axis, keepdims, ...(keepdims ? { split: sizes } : {}) });
};

/** An integer index became a range of one, which keeps its axis. "To the end" became the exported size. */
const slice: Translation = (node, { clues, dimsOf, intsOf, choose }) => {
  const [starts, ends, axes] = ['starts', 'ends', 'axes'].map(
    (name, i) => attribute(node, name, 'ints') ?? intsOf(node.inputs[i + 1]),
  );
  const isDragons = clues.dialect === '2024' && !node.inputs[4] && axes?.every((axis, i) => axis === i);
  if (!isDragons || !starts || !ends || [...starts, ...ends].some((bound) => bound < 0)) return undefined;
  const dims = dimsOf(node.inputs[0]) ?? [];
  const lengths = starts.map((start, axis) =>
    ends[axis] >= Number(dims[axis]) && (start === 0 || ends[axis] - start > 1) ? -1 : ends[axis] - start,
  );
  const subsets = range(0, starts.length)
    .filter((axis) => ends[axis] - starts[axis] === 1)
    .slice(-MOST_DROPPED_AXES)
    .reduce<number[][]>((all, axis) => [...all, ...all.map((subset) => [...subset, axis])], [[]]);
  const choice = choose(
    'Slice',
    subsets.map((drops_axis): Arguments => ({ drops_axis, lengths })),
  );
  const dropped = [choice.drops_axis].flat();
  const sizes = ((choice.lengths as number[] | undefined) ?? lengths).map((length, axis) =>
    dropped.includes(axis) ? 0 : length,
  );
  return operatorOf(node, 'Slice', { starts, sizes }, node.inputs.slice(0, 1));
};

/** By the type of the node. */
export const LOST_SHAPES = new Map<string, Translation>([
  ['Flatten', flatten],
  ['Split', split],
  ['Slice', slice],
]);
