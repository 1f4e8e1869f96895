import { attribute, requiredAttribute } from '../attributes.js';
import type { Dim, Node } from '../model.js';
import { toNumbers } from '../tensor/tensor.js';
import { formatDims, isStatic, range, unknownDims } from './dims.js';
import {
  each,
  likeInput,
  mismatch,
  positiveAxis,
  typeOf,
  type RuleContext,
  type ShapeRule,
  type ShapeRules,
} from './rule.js';

/** A sliding window along one spatial axis. */
interface Window {
  /** The kernel with its dilation. */
  extent: number;
  stride: number;
  before: number;
  after: number;
  same: boolean;
}

function windowOf(node: Node, kernel: readonly number[], axis: number): Window {
  const list = (name: string, index: number, fallback: number): number =>
    attribute(node, name, 'ints')?.[index] ?? fallback;
  return {
    extent: list('dilations', axis, 1) * (kernel[axis] - 1) + 1,
    stride: list('strides', axis, 1),
    before: list('pads', axis, 0),
    after: list('pads', axis + kernel.length, 0),
    same: attribute(node, 'auto_pad', 'string', '').startsWith('SAME'),
  };
}

function windowCount(
  { node, algebra }: RuleContext,
  size: Dim,
  { extent, stride, before, after, same }: Window,
): Dim {
  const slack = same ? -1 : before + after - extent;
  if (stride === 1) return algebra.sum([size, slack + 1]);
  if (same || !attribute(node, 'ceil_mode', 'int')) {
    return algebra.derive('windows', [size, slack, stride], (n) => Math.floor((n + slack) / stride) + 1);
  }
  // Rounding up never adds a window that starts beyond the data.
  return algebra.derive('windows, rounded up', [size, slack, stride, before], (n) =>
    Math.min(Math.ceil((n + slack) / stride) + 1, Math.ceil((n + before) / stride)),
  );
}

function slide(context: RuleContext, kernel: readonly number[]): Dim[] {
  const { node, inputs } = context;
  const dims = inputs[0].dims ?? unknownDims(kernel.length + 2);
  if (dims.length !== kernel.length + 2) {
    throw mismatch(node, `its input must have rank ${kernel.length + 2}, but has shape ${formatDims(dims)}`);
  }
  const space = kernel.map((_, axis) => windowCount(context, dims[axis + 2], windowOf(node, kernel, axis)));
  if (space.some((size) => typeof size === 'number' && size < 0)) {
    throw mismatch(node, `its window [${kernel}] is larger than its input ${formatDims(dims)}`);
  }
  return [dims[0], dims[1], ...space];
}

function convolution(outputDims: (context: RuleContext, kernel: readonly number[]) => Dim[]): ShapeRule {
  return (context) => {
    const [{ type, dims }, weight] = context.inputs;
    const kernel = attribute(context.node, 'kernel_shape', 'ints') ?? weight.dims?.slice(2);
    if (isStatic(kernel)) return { type, dims: outputDims(context, kernel) };
    const rank = (dims ?? weight.dims)?.length;
    return { type, dims: rank ? unknownDims(rank).with(0, dims?.[0] ?? null) : undefined };
  };
}

const conv = convolution((context, kernel) =>
  slide(context, kernel).with(1, context.inputs[1].dims?.[0] ?? null),
);

const convTranspose = convolution(({ node, algebra, inputs: [x, weight] }, kernel) => {
  const space =
    attribute(node, 'output_shape', 'ints')?.slice(-kernel.length) ??
    kernel.map((_, axis) => {
      const { extent, stride, before, after, same } = windowOf(node, kernel, axis);
      const extra = attribute(node, 'output_padding', 'ints')?.[axis] ?? 0;
      const stretched = algebra.product([x.dims?.[axis + 2] ?? null, stride]);
      const excess = extent - stride + extra;
      return algebra.sum([stretched, same ? Math.min(excess, 0) : excess - before - after]);
    });
  return [
    x.dims?.[0] ?? null,
    algebra.product([weight.dims?.[1] ?? null, attribute(node, 'group', 'int', 1)]),
    ...space,
  ];
});

const pool: ShapeRule = (context) => {
  const dims = slide(context, requiredAttribute(context.node, 'kernel_shape', 'ints'));
  return [
    { type: context.inputs[0].type, dims },
    { type: 'int64', dims },
  ];
};

const resize: ShapeRule = ({ node, algebra, inputs: [{ type, dims: given }, , scales, sizes] }) => {
  const dims =
    given ?? (sizes?.contents && !('axes' in node.attributes) ? unknownDims(sizes.contents.length) : given);
  if (!dims) return { type };
  const axes = attribute(node, 'axes', 'ints')?.map((axis) => positiveAxis(node, axis, dims.length));
  const factors = scales?.constant && toNumbers(scales.constant);
  const stretches = attribute(node, 'keep_aspect_ratio_policy', 'string', 'stretch') === 'stretch';
  const resized = dims.map((size, axis) => {
    const i = (axes ?? range(0, dims.length)).indexOf(axis);
    if (i < 0) return size;
    if (sizes) return stretches ? (sizes.contents?.[i] ?? null) : null;
    const factor = factors?.[i];
    if (factor === undefined) return null;
    if (Number.isInteger(factor)) return algebra.product([size, factor]);
    return algebra.derive('scaled', [size, factor], (n) => Math.trunc(Math.fround(n * factor)));
  });
  return { type, dims: resized };
};

function perRoi(pooled: (node: Node) => readonly number[]): ShapeRule {
  return ({ node, inputs: [x, rois] }) => ({
    type: x.type,
    dims: [rois.dims?.[0] ?? null, x.dims?.[1] ?? null, ...pooled(node)],
  });
}

export const visionRules: ShapeRules = {
  ...each(
    'GroupNormalization InstanceNormalization LRN LpNormalization MeanVarianceNormalization',
    likeInput,
  ),
  ...each('AveragePool LpPool MaxPool', pool),
  ...each('GlobalAveragePool GlobalLpPool GlobalMaxPool', ({ inputs: [{ type, dims }] }) => ({
    type,
    dims: dims?.map((size, axis) => (axis < 2 ? size : 1)),
  })),
  BatchNormalization: ({ inputs: [x, , , mean, variance] }) =>
    [x, mean, variance, mean, variance].map(typeOf),
  Conv: conv,
  ConvTranspose: convTranspose,
  Resize: resize,
  RoiAlign: perRoi((node) =>
    ['output_height', 'output_width'].map((name) => attribute(node, name, 'int', 1)),
  ),
  MaxRoiPool: perRoi((node) => requiredAttribute(node, 'pooled_shape', 'ints')),
  MaxUnpool: ({ inputs: [{ type, dims }, , shape] }) => ({
    type,
    dims: shape?.contents ?? dims?.map((size, axis) => (axis < 2 ? size : null)),
  }),
  Col2Im: ({ algebra, inputs: [{ type, dims = unknownDims(3) }, image, block] }) => ({
    type,
    dims: image.contents && [
      dims[0],
      algebra.quotient([dims[1]], block.contents ?? [null]),
      ...image.contents,
    ],
  }),
  GridSample: ({ inputs: [{ type, dims }, grid] }) => ({
    type,
    dims: dims && grid.dims && [dims[0], dims[1], ...grid.dims.slice(1, -1)],
  }),
};
