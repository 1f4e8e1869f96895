import { attribute, requiredAttribute } from '../attributes.js';
import type { Dim, Node } from '../model.js';
import { formatDims, range, unknownDims } from './dims.js';
import {
  broadcast,
  each,
  knownInts,
  mismatch,
  positiveAxis,
  typeOf,
  type RuleContext,
  type ShapeRule,
  type ShapeRules,
} from './rule.js';

function without(node: Node, dims: readonly Dim[], axes: readonly number[]): Dim[] {
  const reduced = axes.map((axis) => positiveAxis(node, axis, dims.length));
  const remainder: Dim[] = attribute(node, 'keepdims', 'int', 1) ? [1] : [];
  return dims.flatMap((size, axis) => (reduced.includes(axis) ? remainder : [size]));
}

function reducedDims({ node, inputs: [{ dims }, given] }: RuleContext): readonly Dim[] | undefined {
  const keepsRank = attribute(node, 'keepdims', 'int', 1);
  const axes = given ? knownInts(given) : (attribute(node, 'axes', 'ints') ?? []);
  if (!axes) return keepsRank && dims ? unknownDims(dims.length) : undefined;
  if (axes.length > 0) return dims && without(node, dims, axes);
  if (attribute(node, 'noop_with_empty_axes', 'int')) return dims;
  return keepsRank ? dims?.map(() => 1) : [];
}

const reduce: ShapeRule = (context) => ({ type: context.inputs[0].type, dims: reducedDims(context) });

const reduceProd: ShapeRule = (context) => {
  const [{ type, contents }, axes] = context.inputs;
  const whole = contents && !axes && !attribute(context.node, 'noop_with_empty_axes', 'int');
  return {
    type,
    dims: reducedDims(context),
    contents: whole ? [context.algebra.product(contents)] : undefined,
  };
};

function checkInnerSizes({ node, inputs: [a, b] }: RuleContext, left?: Dim, right?: Dim): void {
  if (typeof left === 'number' && typeof right === 'number' && left !== right) {
    throw mismatch(node, `cannot multiply ${formatDims(a.dims)} by ${formatDims(b.dims)}`);
  }
}

const matMul: ShapeRule = (context) => {
  const [{ type, dims: a }, { dims: b }] = context.inputs;
  if (!a || !b) return { type };
  checkInnerSizes(context, a.at(-1), b.at(b.length > 1 ? -2 : -1));
  const batch = broadcast(context, [a.slice(0, -2), b.slice(0, -2)])!;
  return { type, dims: [...batch, ...a.slice(-2, -1), ...(b.length > 1 ? b.slice(-1) : [])] };
};

const gemm: ShapeRule = (context) => {
  const [[rows, left], [right, columns]] = ['transA', 'transB'].map((flag, i) => {
    const dims = context.inputs[i].dims ?? unknownDims(2);
    return attribute(context.node, flag, 'int') ? dims.toReversed() : dims;
  });
  checkInnerSizes(context, left, right);
  return { type: context.inputs[0].type, dims: [rows, columns] };
};

const einsum: ShapeRule = ({ node, inputs }) => {
  const equation = requiredAttribute(node, 'equation', 'string').replaceAll(' ', '');
  const [operands, result] = equation.split('->');
  if (result === undefined || equation.includes('.')) return { type: inputs[0].type };
  const sizeOf = (letter: string): Dim => {
    const sizes = operands.split(',').flatMap((term, i) => inputs[i].dims?.[term.indexOf(letter)] ?? []);
    return sizes.find((size) => size !== 1) ?? sizes[0] ?? null;
  };
  return { type: inputs[0].type, dims: [...result].map(sizeOf) };
};

const labelLoss: ShapeRule = ({ node, inputs: [x, labels] }) => [
  { type: x.type, dims: attribute(node, 'reduction', 'string') === 'none' ? labels.dims : [] },
  typeOf(x),
];

const layerNormalization: ShapeRule = ({ node, inputs: [x] }) => {
  const first = x.dims && positiveAxis(node, attribute(node, 'axis', 'int', -1), x.dims.length);
  const dims = x.dims?.map((size, axis) => (axis < first! ? size : 1));
  return [typeOf(x), ...range(0, 2).map(() => ({ type: 'float32' as const, dims }))];
};

export const reductionRules: ShapeRules = {
  ...each(
    'ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceSum ReduceSumSquare',
    reduce,
  ),
  ...each('ArgMax ArgMin', ({ node, inputs: [{ dims }] }) => ({
    type: 'int64',
    dims: dims && without(node, dims, [attribute(node, 'axis', 'int', 0)]),
  })),
  ...each('NegativeLogLikelihoodLoss SoftmaxCrossEntropyLoss', labelLoss),
  ReduceProd: reduceProd,
  MatMul: matMul,
  Gemm: gemm,
  Einsum: einsum,
  LayerNormalization: layerNormalization,
};
