import { attribute } from '../attributes.js';
import type { Dim } from '../model.js';
import { range, unknownDims, type DimAlgebra } from './dims.js';
import {
  each,
  knownInts,
  lengthOf,
  likeInput,
  positiveAxis,
  type ShapeRule,
  type ShapeRules,
} from './rule.js';

/** Exporters write "to the end" as the largest int32 or int64. */
const TO_THE_END = 2 ** 31 - 1;

export function sliceBounds(
  size: number,
  start: number,
  end: number,
  step: number,
): { first: number; count: number } {
  const clamp = (index: number, low: number, high: number): number =>
    Math.min(Math.max(index < 0 ? index + size : index, low), high);
  const first = clamp(start, 0, step > 0 ? size : size - 1);
  const stop = step > 0 ? clamp(end, 0, size) : clamp(end, -1, size - 1);
  return { first, count: Math.max(Math.ceil((stop - first) / step), 0) };
}

function slicedSize(algebra: DimAlgebra, size: Dim, start: Dim, end: Dim, step: Dim): Dim {
  const forward = start === 0 && step === 1 && (end === size || Number(end) >= TO_THE_END);
  const backward = start === -1 && step === -1 && Number(end) <= -TO_THE_END;
  if (forward || backward) return size;
  return algebra.derive(
    'slice',
    [size, start, end, step],
    (...at) => sliceBounds(at[0], at[1], at[2], at[3]).count,
  );
}

const slice: ShapeRule = ({
  node,
  algebra,
  inputs: [{ type, dims, contents }, starts, ends, axes, steps],
}) => {
  if (!dims) return { type };
  const count = lengthOf(starts);
  const sliced = axes
    ? knownInts(axes)?.map((axis) => positiveAxis(node, axis, dims.length))
    : count === undefined
      ? undefined
      : range(0, count);
  if (!sliced) return { type, dims: unknownDims(dims.length) };
  const boundsAt = (i: number): [Dim, Dim, Dim] => [
    starts.contents?.[i] ?? null,
    ends.contents?.[i] ?? null,
    steps ? (steps.contents?.[i] ?? null) : 1,
  ];
  const result = dims.map((size, axis) =>
    sliced.includes(axis) ? slicedSize(algebra, size, ...boundsAt(sliced.indexOf(axis))) : size,
  );
  const [start, end, step] = boundsAt(0);
  if (
    !contents ||
    typeof start !== 'number' ||
    typeof end !== 'number' ||
    typeof step !== 'number' ||
    !step
  ) {
    return { type, dims: result };
  }
  const kept = sliceBounds(contents.length, start, end, step);
  return { type, dims: result, contents: range(0, kept.count).map((i) => contents[kept.first + i * step]) };
};

const gather: ShapeRule = ({ node, inputs: [{ type, dims, contents }, indices] }) => {
  if (!dims || !indices.dims) return { type };
  const axis = positiveAxis(node, attribute(node, 'axis', 'int', 0), dims.length);
  return {
    type,
    dims: dims.toSpliced(axis, 1, ...indices.dims),
    contents: contents && knownInts(indices)?.map((index) => contents.at(index) ?? null),
  };
};

const gatherNd: ShapeRule = ({ node, inputs: [{ type, dims }, indices] }) => {
  const depth = indices.dims?.at(-1);
  if (!dims || !indices.dims || typeof depth !== 'number') return { type };
  return {
    type,
    dims: [...indices.dims.slice(0, -1), ...dims.slice(attribute(node, 'batch_dims', 'int', 0) + depth)],
  };
};

const oneHot: ShapeRule = ({ node, inputs: [{ dims }, depth, { type }] }) => {
  if (!dims) return { type };
  const axis = positiveAxis(node, attribute(node, 'axis', 'int', -1), dims.length + 1);
  return { type, dims: dims.toSpliced(axis, 0, depth.contents?.[0] ?? null) };
};

const topK: ShapeRule = ({ node, inputs: [x, k] }) => {
  const axis = attribute(node, 'axis', 'int', -1);
  const dims = x.dims?.with(positiveAxis(node, axis, x.dims.length), k.contents?.[0] ?? null);
  return [
    { type: x.type, dims },
    { type: 'int64', dims },
  ];
};

export const indexingRules: ShapeRules = {
  ...each('ScatterElements ScatterND ReverseSequence', likeInput),
  Slice: slice,
  Gather: gather,
  GatherElements: ({ inputs: [{ type }, { dims }] }) => ({ type, dims }),
  GatherND: gatherNd,
  OneHot: oneHot,
  TopK: topK,
  NonZero: ({ inputs: [{ dims }] }) => ({ type: 'int64', dims: [dims?.length || null, null] }),
  NonMaxSuppression: () => ({ type: 'int64', dims: [null, 3] }),
  Compress: ({ node, inputs: [{ type, dims }] }) => {
    const axis = attribute(node, 'axis', 'int');
    return {
      type,
      dims: axis === undefined ? [null] : dims?.with(positiveAxis(node, axis, dims.length), null),
    };
  },
  Unique: ({ node, inputs: [{ type, dims }] }) => [
    { type, dims: 'axis' in node.attributes ? dims && unknownDims(dims.length) : [null] },
    ...range(0, 3).map(() => ({ type: 'int64' as const, dims: [null] })),
  ],
};
