import { attribute as optional } from '../../../../graph/attributes.js';
import type { Node } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { elementwiseSum } from '../../../definitions/step/elementwise.js';
import {
  attribute,
  each,
  numbersOf,
  onFloat32,
  viewAtAxis,
  type Kernel,
  type KernelContext,
  type Kernels,
} from '../../kernel.js';
import { joined, type GpuTensor } from '../../launch.js';
import { mapColumns, reduceColumns, type Reduction } from '../../shaders/columns.js';
import { floatsOf, reading, writing } from '../../shaders/elements.js';
import { compile, operandOf, type Formula } from '../../shaders/formula.js';
import { permuted } from '../../shaders/views.js';
import { programOf } from './elementwise.js';

/** WGSL expressions: `term` in a value `x`, and `result` in the `sum` of `p.terms` of those. */
interface Reducer extends Pick<Reduction, 'join'> {
  term?: string;
  result?: string;
}

const MEAN: Reducer = { result: 'sum / p.terms' };
const MAXIMUM: Reducer = { join: { expression: 'larger(a, b)', neutral: 'V(-infinity())' } };

const REDUCERS: Record<string, Reducer> = {
  ReduceSum: {},
  ReduceMean: MEAN,
  ReduceMax: MAXIMUM,
  ReduceMin: { join: { expression: 'smaller(a, b)', neutral: 'V(infinity())' } },
  ReduceSumSquare: { term: 'x * x' },
  ReduceL1: { term: 'abs(x)' },
  ReduceL2: { term: 'x * x', result: 'sqrt(sum)' },
  GlobalAveragePool: MEAN,
  GlobalMaxPool: MAXIMUM,
};

function reduce(
  context: KernelContext,
  formula: Formula,
  dims: readonly number[],
  axes: readonly number[],
  { term = 'x', result = 'sum', join }: Reducer,
): GpuTensor {
  const kept = range(0, dims.length).filter((axis) => !axes.includes(axis));
  const last = Math.max(...axes);
  const groups = [kept.filter((axis) => axis < last), axes, kept.filter((axis) => axis > last)];
  const [outer, length, inner] = groups.map((group) => elementCount(group.map((axis) => dims[axis])));
  const { parts, width } = compile(formula, {
    dims,
    quads: (inner > 1 ? inner : length) % 4 === 0,
    arrange: (view) => permuted(view, groups.flat()),
  });
  // The four lanes of a quad then belong to one result.
  const joinsLanes = width === 4 && inner === 1;
  const sum = joinsLanes ? 'join(join(total, total.yxwz), join(total.zwxy, total.wzyx)).x' : 'total';
  const y = context.allocate('float32', context.resultDims());
  reduceColumns(context, {
    columns: joinsLanes ? { outer, length: length / 4, inner } : { outer, length, inner: inner / width },
    type: width === 4 ? 'vec4f' : 'f32',
    join,
    shared: floatsOf(width),
    terms: { ...parts, body: `let x = formula_at(i); let term = ${term};` },
    totals: {
      ...writing('y', y, joinsLanes ? 1 : width),
      floats: { terms: length },
      body: `let sum = ${sum}; y[column] = ${result};`,
    },
  });
  return y;
}

function reducedAxes(node: Node, rank: number, list: GpuTensor | undefined): number[] {
  if (node.opType.startsWith('Global')) return range(2, rank);
  const listed = list ? numbersOf(list) : [];
  if (listed.length === 0 && !optional(node, 'noop_with_empty_axes', 'int')) return range(0, rank);
  return range(0, rank).filter((axis) => listed.includes(axis) || listed.includes(axis - rank));
}

const standard: Kernel = (context, [x, list]) => {
  const { node } = context;
  const axes = reducedAxes(node, x.dims.length, list);
  return [reduce(context, operandOf(context, x, x.dims), x.dims, axes, REDUCERS[node.opType])];
};

const sumOfProgram: Kernel = (context, inputs) => {
  const [start, end] = ['start', 'end'].map((name) => attribute(context, name, 'int'));
  const rank = context.resultDims().length;
  const sizeAt = (axis: number): number =>
    inputs.map(({ dims }) => dims.at(axis - rank) ?? 1).find((size) => size !== 1) ?? 1;
  const dims = range(0, rank).map(sizeAt);
  return [reduce(context, programOf(context, inputs, dims), dims, range(start, end), {})];
};

/** The largest value, and the sum of the exponentials beside it, join in one pass. */
const softmax: Kernel = (context, [x]) => {
  const { outer, channels, inner } = viewAtAxis(context, x, optional(context.node, 'axis', 'int', -1));
  const columns = { outer, length: channels, inner };
  const norms = [context.allocate('float32', [outer, inner, 2]), 'vec2f'] as const;
  reduceColumns(context, {
    pass: 'norms',
    columns,
    type: 'vec2f',
    join: {
      expression:
        'vec2(max(a.x, b.x), dot(vec2(a.y, b.y), exp(max(vec2(a.x, b.x) - max(a.x, b.x), vec2(-99)))))',
      neutral: 'vec2f(-1e38, 0)',
    },
    shared: floatsOf(1),
    terms: {
      ...reading('x', x),
      body: 'let term = vec2(max(x(i), -1e38), select(1, x(i), is_spoiled(x(i))));',
    },
    totals: { writes: { norms }, body: 'norms[column] = total;' },
  });
  const logarithm =
    'select(select(log(norm.y), log1p(vec4(norm.y - 1)).x, norm.y < 2), norm.y, is_spoiled(norm.y))';
  const value = context.node.opType === 'Softmax' ? 'exp(shifted) / norm.y' : `shifted - ${logarithm}`;
  return [
    mapColumns(context, context.allocate('float32', x.dims), 1, columns, {
      ...joined(floatsOf(1), reading('x', x), { reads: { norms } }),
      prelude: 'let norm = norms[column];',
      body: `let shifted = settled(x(i) - norm.x); let value = ${value};`,
    }),
  ];
};

export const REDUCTION_KERNELS: Kernels = {
  ...each(Object.keys(REDUCERS).join(' '), { run: standard, hostInputs: [1], takes: onFloat32 }),
  ...each('LogSoftmax Softmax', { run: softmax, takes: onFloat32 }),
  [elementwiseSum.key]: { run: sumOfProgram },
};
