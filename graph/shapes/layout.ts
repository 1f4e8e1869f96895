import { attribute, requiredAttribute } from '../attributes.js';
import type { Dim } from '../model.js';
import { elementCount, tensorOf, toNumbers, type TensorData } from '../tensor/tensor.js';
import { formatDims, isStatic, range, unknownDims } from './dims.js';
import {
  broadcast,
  knownInts,
  lengthOf,
  mismatch,
  positiveAxis,
  type Facts,
  type RuleContext,
  type ShapeRule,
  type ShapeRules,
} from './rule.js';

const LONGEST_TRACKED_LIST = 64;

export function factsOfConstant(constant: TensorData): Facts {
  const { type, dims } = constant;
  const tracked =
    (type === 'int64' || type === 'int32') && dims.length <= 1 && (dims[0] ?? 1) <= LONGEST_TRACKED_LIST;
  return { type, dims, constant, contents: tracked ? toNumbers(constant) : undefined };
}

/** The shape that a list of sizes describes. */
function shapeIn(list: Facts): readonly Dim[] | undefined {
  const rank = lengthOf(list);
  return list.contents ?? (rank === undefined ? undefined : unknownDims(rank));
}

/** The same elements in another shape. */
function viewed(x: Facts, dims: readonly Dim[] | undefined): Facts {
  return { type: x.type, dims, contents: dims && dims.length <= 1 ? x.contents : undefined };
}

const constant: ShapeRule = ({ node }) => {
  const [[name, given] = []] = Object.entries(node.attributes);
  if (given?.kind === 'tensor') return factsOfConstant(given.value);
  if (!given || !name || !/^value_(int|float)s?$/.test(name))
    throw mismatch(node, 'only numbers are supported');
  const type = name.includes('int') ? 'int64' : 'float32';
  if (given.kind === 'reference') return { type, dims: name.endsWith('s') ? [null] : [] };
  const value = given.value as number | number[];
  return factsOfConstant(
    Array.isArray(value) ? tensorOf(type, [value.length], value) : tensorOf(type, [], [value]),
  );
};

const constantOfShape: ShapeRule = ({ node, inputs: [shape] }) => {
  const value = attribute(node, 'value', 'tensor');
  const dims = shapeIn(shape);
  const tracked =
    value?.type === 'int64' && isStatic(dims) && dims.length === 1 && dims[0] <= LONGEST_TRACKED_LIST;
  const contents = tracked ? new Array<Dim>(dims[0]).fill(Number(value.data[0])) : undefined;
  return { type: value?.type ?? 'float32', dims, contents };
};

const reshape: ShapeRule = ({ node, algebra, inputs: [x, shape] }) => {
  const copiesZeros = !attribute(node, 'allowzero', 'int');
  const dims = shapeIn(shape)?.map((size, axis) =>
    size === 0 && copiesZeros ? (x.dims?.[axis] ?? null) : size,
  );
  if (!dims) return { type: x.type };
  const rest = dims.filter((size) => size !== -1);
  const resolved = dims.map((size) => (size !== -1 ? size : x.dims ? algebra.quotient(x.dims, rest) : null));
  if (isStatic(x.dims) && isStatic(resolved) && elementCount(x.dims) !== elementCount(resolved)) {
    throw mismatch(node, `shape ${formatDims(x.dims)} cannot become ${formatDims(dims)}`);
  }
  return viewed(x, resolved);
};

const squeeze: ShapeRule = ({ node, inputs: [x, axes] }) => {
  const { dims } = x;
  if (!dims) return { type: x.type };
  if (!axes) return viewed(x, isStatic(dims) ? dims.filter((size) => size !== 1) : undefined);
  const dropped = knownInts(axes)?.map((axis) => positiveAxis(node, axis, dims.length));
  return viewed(x, dropped && dims.filter((_, axis) => !dropped.includes(axis)));
};

const unsqueeze: ShapeRule = ({ node, inputs: [x, axes] }) => {
  const given = knownInts(axes);
  if (!x.dims || !given) return { type: x.type };
  const rank = x.dims.length + given.length;
  const added = given.map((axis) => positiveAxis(node, axis, rank));
  const old = [...x.dims];
  return viewed(
    x,
    range(0, rank).map((axis) => (added.includes(axis) ? 1 : (old.shift() ?? null))),
  );
};

const transpose: ShapeRule = ({ node, inputs: [{ type, dims }] }) => {
  const perm = attribute(node, 'perm', 'ints');
  if (!perm) return { type, dims: dims?.toReversed() };
  if (dims && dims.length !== perm.length)
    throw mismatch(node, `perm [${perm}] does not fit ${formatDims(dims)}`);
  return { type, dims: perm.map((axis) => dims?.[axis] ?? null) };
};

const concat: ShapeRule = ({ node, algebra, inputs }) => {
  const { type } = inputs[0];
  const rank = inputs.find(({ dims }) => dims)?.dims?.length;
  if (rank === undefined) return { type };
  const along = positiveAxis(node, requiredAttribute(node, 'axis', 'int'), rank);
  const dims = range(0, rank).map((axis) => {
    const sizes = inputs.map((input) => input.dims?.[axis] ?? null);
    if (axis === along) return algebra.sum(sizes);
    const fixed = new Set(sizes.filter((size) => typeof size === 'number'));
    if (fixed.size > 1)
      throw mismatch(node, `cannot join ${inputs.map((x) => formatDims(x.dims)).join(' and ')}`);
    return [...fixed, ...sizes].find((size) => size !== null) ?? null;
  });
  const tracked =
    rank === 1 && isStatic(dims) && dims[0] <= LONGEST_TRACKED_LIST && inputs.some((x) => x.contents);
  return { type, dims, contents: tracked ? inputs.flatMap((list) => shapeIn(list)!) : undefined };
};

function splitSizes({ node, algebra, inputs: [, sizes] }: RuleContext, whole: Dim): readonly Dim[] {
  const parts = node.outputs.length;
  if (sizes) return sizes.contents ?? unknownDims(parts);
  const chunk = algebra.derive('chunk', [whole, parts], (size) => Math.ceil(size / parts));
  const last = algebra.derive(
    'last chunk',
    [whole, parts],
    (size) => size - Math.ceil(size / parts) * (parts - 1),
  );
  return [...new Array<Dim>(parts - 1).fill(chunk), last];
}

const split: ShapeRule = (context) => {
  const { node, inputs } = context;
  const { type, dims } = inputs[0];
  if (!dims) return node.outputs.map(() => ({ type }));
  const axis = positiveAxis(node, attribute(node, 'axis', 'int', 0), dims.length);
  return splitSizes(context, dims[axis]).map((size) => ({ type, dims: dims.with(axis, size) }));
};

const pad: ShapeRule = ({ node, algebra, inputs: [{ type, dims }, pads, , axes] }) => {
  if (!dims) return { type };
  const padded = axes
    ? knownInts(axes)?.map((axis) => positiveAxis(node, axis, dims.length))
    : range(0, dims.length);
  const amounts = pads.contents;
  if (!padded || !amounts) return { type, dims: unknownDims(dims.length) };
  const grown = dims.map((size, axis) => {
    const i = padded.indexOf(axis);
    return i < 0 ? size : algebra.sum([size, amounts[i], amounts[i + padded.length]]);
  });
  return { type, dims: grown };
};

function blockShuffle(toSpace: boolean): ShapeRule {
  return ({ node, algebra, inputs: [{ type, dims = unknownDims(4) }] }) => {
    const block = requiredAttribute(node, 'blocksize', 'int');
    const scale = (size: Dim, by: number, up: boolean): Dim =>
      up ? algebra.product([size, by]) : algebra.quotient([size], [by]);
    const [n, c, ...space] = dims;
    return {
      type,
      dims: [n, scale(c, block * block, !toSpace), ...space.map((size) => scale(size, block, toSpace))],
    };
  };
}

export const layoutRules: ShapeRules = {
  Constant: constant,
  ConstantOfShape: constantOfShape,
  Shape: ({ node, inputs: [x] }) => {
    const bounds = ['start', 'end'].map((name) => node.attributes[name]);
    if (!x.dims || bounds.some((bound) => bound?.kind === 'reference'))
      return { type: 'int64', dims: [null] };
    const contents = x.dims.slice(attribute(node, 'start', 'int'), attribute(node, 'end', 'int'));
    return { type: 'int64', dims: [contents.length], contents };
  },
  Size: ({ algebra, inputs: [{ dims }] }) => ({
    type: 'int64',
    dims: [],
    contents: dims && [algebra.product(dims)],
  }),
  Range: ({ algebra, inputs }) => {
    const [start, limit, step] = inputs.map(({ contents }) => contents?.[0] ?? null);
    const length = algebra.derive('range', [start, limit, step], (a, b, by) =>
      Math.max(Math.ceil((b - a) / by), 0),
    );
    return {
      type: inputs[0].type,
      dims: [start === 0 && step === 1 && typeof limit === 'string' ? limit : length],
    };
  },
  Reshape: reshape,
  Flatten: ({ node, algebra, inputs: [{ type, dims }] }) => {
    const axis = attribute(node, 'axis', 'int', 1);
    if (!dims) return { type, dims: [null, null] };
    return { type, dims: [algebra.product(dims.slice(0, axis)), algebra.product(dims.slice(axis))] };
  },
  Squeeze: squeeze,
  Unsqueeze: unsqueeze,
  Transpose: transpose,
  Concat: concat,
  Split: split,
  Pad: pad,
  Expand: (context) => {
    const [x, shape] = context.inputs;
    return { type: x.type, dims: broadcast(context, [x.dims, shapeIn(shape)]) };
  },
  Tile: ({ algebra, inputs: [{ type, dims }, repeats] }) => ({
    type,
    dims: dims?.map((size, axis) => algebra.product([size, repeats.contents?.[axis] ?? null])),
  }),
  DepthToSpace: blockShuffle(true),
  SpaceToDepth: blockShuffle(false),
};
