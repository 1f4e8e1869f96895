import * as ops from '../../../custom-ops/definitions/index.js';
import type { AttributeInputs } from '../../../graph/attributes.js';
import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import type { Random } from '../../support/random.js';
import type { Example } from './finite-differences.js';

/** By the operator whose rule they try. */
export type Examples = Record<string, (r: Random) => Example>;

export const times = <T>(count: number, draw: (i: number) => T) => range(0, count).map(draw);
export const shape = (r: Random, rank = r.int(1, 4), least = 1) => times(rank, () => r.int(least, 3));
export const anyAxis = (r: Random, dims: readonly number[]) => r.int(-dims.length, dims.length - 1);

export function shuffled<T>(r: Random, items: readonly T[]): T[] {
  const keyed = items.map((item) => ({ item, key: r.uniform() }));
  return keyed.sort((a, b) => a.key - b.key).map(({ item }) => item);
}

/** Values that keep clear of each other and of multiples of 0.1, so that no difference straddles a kink. */
export function spaced(r: Random, dims: readonly number[], offset = 0.05): TensorData {
  const count = elementCount(dims);
  const pool = range(-Math.max(count >> 1, 35), Math.max(count, 35));
  return tensorOf(
    'float32',
    dims,
    shuffled(r, pool)
      .slice(0, count)
      .map((k) => k / 10 + offset),
  );
}

export const within = (r: Random, dims: readonly number[], low: number, high: number) =>
  r.tensor(dims, 'float32', () => r.uniform(low, high));

export const indices = (r: Random, dims: readonly number[], low: number, high: number) =>
  r.tensor(dims, 'int64', () => r.int(low, high));

/** An input that is not differentiated: an int64 list, a constant, or nothing. */
type Fixed = readonly number[] | TensorData | undefined;

export function fixed(g: GraphBuilder, input: Fixed): Value | undefined {
  return input && ('data' in input ? g.constant(input) : g.ints(input));
}

/** One node, on `tensors` followed by `rest`. */
export function node(
  opType: string,
  tensors: TensorData[],
  attributes: AttributeInputs = {},
  ...rest: Fixed[]
): Example {
  return {
    inputs: Object.fromEntries(tensors.map((tensor, i) => ['abcde'[i], tensor])),
    build: (g, values) =>
      g.op(opType, [...Object.values(values), ...rest.map((input) => fixed(g, input))], attributes),
  };
}

export function each(opTypes: string, example: (r: Random, opType: string) => Example): Examples {
  return Object.fromEntries(
    opTypes.split(/\s+/).map((opType) => [opType, (r: Random) => example(r, opType)]),
  );
}

/** A shape that broadcasts to `dims`. */
export const shrunk = (r: Random, dims: readonly number[]) =>
  dims.slice(r.int(0, dims.length)).map((size) => r.pick([size, size, 1]));

function operands(
  r: Random,
  count: number,
  draw: (dims: number[], i: number) => TensorData = (dims) => r.tensor(dims),
) {
  const dims = shape(r);
  return times(count, (i) => draw(shrunk(r, dims), i));
}

const unary: Examples = {
  ...each(
    `Abs Asinh Atan Cos Cosh Erf Exp HardSigmoid HardSwish Identity Mish Neg Relu Shrink Sigmoid Sin Sinh Softplus
     Softsign Tanh ThresholdedRelu`,
    (r, op) => node(op, [spaced(r, shape(r, 3))]),
  ),
  ...each('Celu Elu LeakyRelu Selu', (r, op) =>
    node(op, [spaced(r, shape(r, 3))], { alpha: r.pick([undefined, 0.3, 1.7]) }),
  ),
  ...each('Acos Asin Atanh Tan', (r, op) => node(op, [within(r, shape(r), -0.8, 0.8)])),
  ...each('Acosh Log Reciprocal Sqrt', (r, op) => node(op, [within(r, shape(r), 1.3, 3)])),
  Cast: (r) => node('Cast', [r.tensor(shape(r))], { to: 11 }),
  CastLike: (r) => node('CastLike', [r.tensor(shape(r))], {}, r.tensor([], 'float64')),
  Dropout: (r) =>
    node(
      'Dropout',
      [r.tensor(shape(r))],
      {},
      tensorOf('float32', [], [0.3]),
      r.pick([undefined, tensorOf('bool', [], [0])]),
    ),
  CumSum(r) {
    const dims = shape(r);
    return node(
      'CumSum',
      [r.tensor(dims)],
      { exclusive: r.int(0, 1), reverse: r.int(0, 1) },
      tensorOf('int64', [], [anyAxis(r, dims)]),
    );
  },
};

const binary: Examples = {
  ...each('Add Mul Sub', (r, op) => node(op, operands(r, 2))),
  ...each('Mean Sum', (r, op) => node(op, operands(r, r.int(1, 3)))),
  ...each('Max Min', (r, op) =>
    node(
      op,
      operands(r, r.int(2, 3), (dims, i) => spaced(r, dims, i * 0.03)),
    ),
  ),
  ...each('Div Pow', (r, op) =>
    node(
      op,
      operands(r, 2, (dims) => within(r, dims, 0.7, 2)),
    ),
  ),
  'Pow to a constant': (r) =>
    node('Pow', [spaced(r, [3, 2], 0)], {}, tensorOf(r.pick(['float32', 'int64']), [], [r.int(0, 3)])),
  Mod: (r) =>
    node(
      'Mod',
      operands(r, 2, (dims, i) => (i ? within(r, dims, 1, 1.1) : within(r, dims, 2.3, 2.9))),
      { fmod: 1 },
    ),
  Clip: (r) =>
    node('Clip', [
      spaced(r, shape(r, 3)),
      ...[-1, 2].slice(0, r.int(0, 2)).map((bound) => tensorOf('float32', [], [bound])),
    ]),
  PRelu(r) {
    const dims = shape(r, 3);
    return node('PRelu', [spaced(r, dims), r.tensor(shrunk(r, dims))]);
  },
  Where(r) {
    const [condition, a, b] = operands(r, 3, (dims, i) =>
      i ? r.tensor(dims) : r.tensor(dims, 'bool', () => r.int(0, 1)),
    );
    return { inputs: { a, b }, build: (g, { a, b }) => g.where(g.constant(condition), a, b) };
  },
};

function reduction(r: Random, opType: string, draw: (dims: number[]) => TensorData): Example {
  const dims = shape(r, r.int(1, 3));
  const axes = shuffled(r, range(0, dims.length))
    .slice(0, r.int(0, dims.length))
    .map((axis) => r.pick([axis, axis - dims.length]));
  return node(opType, [draw(dims)], { keepdims: r.int(0, 1) }, axes.length > 0 ? axes : undefined);
}

const EQUATIONS: [string, ...number[][]][] = [
  ['bij,bjk->bik', [2, 3, 2], [2, 2, 4]],
  ['...qd,...kd->...qk', [2, 3, 2], [2, 4, 2]],
  ['ij,jk', [2, 3], [3, 4]],
  ['ijk->ki', [2, 3, 4]],
  ['bi,ij,bj->b', [2, 3], [3, 4], [2, 4]],
  ['bi,bi->b', [1, 3], [2, 3]],
];

const sums: Examples = {
  ...each(
    'ReduceL1 ReduceL2 ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceSum ReduceSumSquare',
    (r, op) => reduction(r, op, (dims) => spaced(r, dims)),
  ),
  ReduceLogSum: (r) => reduction(r, 'ReduceLogSum', (dims) => within(r, dims, 0.5, 2)),
  ReduceProd: (r) =>
    reduction(r, 'ReduceProd', (dims) => r.tensor(dims, 'float32', () => r.pick([0, 1.5, -0.7, 0.9, 1.2]))),
  MatMul(r) {
    const [batch, [m, k, n]] = [shape(r, 2), shape(r, 3)];
    const a = r.pick([[k], [m, k], [...shrunk(r, batch), m, k], [...batch, m, k]]);
    const b = r.pick([[k], [k, n], [...shrunk(r, batch), k, n], [...batch, k, n]]);
    return node('MatMul', [r.tensor(a), r.tensor(b)]);
  },
  Gemm(r) {
    const [[m, k, n], transA, transB] = [shape(r, 3), r.int(0, 1), r.int(0, 1)];
    const shapes = [transA ? [k, m] : [m, k], transB ? [n, k] : [k, n], shrunk(r, [m, n])].slice(
      0,
      r.int(2, 3),
    );
    return node(
      'Gemm',
      shapes.map((dims) => r.tensor(dims)),
      { transA, transB, alpha: r.pick([1, 0.5]), beta: r.pick([1, -2]) },
    );
  },
  Einsum(r) {
    const [equation, ...shapes] = r.pick(EQUATIONS);
    return node(
      'Einsum',
      shapes.map((dims) => r.tensor(dims)),
      { equation },
    );
  },
};

const layout: Examples = {
  Reshape: (r) => node('Reshape', [r.tensor([2, r.int(1, 3), 3])], {}, r.pick([[0, -1], [-1], [3, -1, 2]])),
  Flatten: (r) => node('Flatten', [r.tensor(shape(r, 3))], { axis: r.int(0, 3) }),
  Squeeze: (r) => node('Squeeze', [r.tensor([2, 1, 3, 1])], {}, r.pick([undefined, [1], [-1, 1]])),
  Unsqueeze: (r) => node('Unsqueeze', [r.tensor(shape(r, 2))], {}, r.pick([[0], [-1, 1]])),
  Transpose: (r) =>
    node('Transpose', [r.tensor(shape(r, 4))], { perm: r.pick([undefined, shuffled(r, range(0, 4))]) }),
  Tile: (r) => node('Tile', [r.tensor(shape(r, 3))], {}, shape(r, 3)),
  Trilu: (r) =>
    node('Trilu', [r.tensor([2, 3, 4])], { upper: r.int(0, 1) }, tensorOf('int64', [], [r.int(-1, 1)])),
  DepthToSpace: (r) =>
    node('DepthToSpace', [r.tensor([2, 8, ...shape(r, 2)])], { blocksize: 2, mode: r.pick(['DCR', 'CRD']) }),
  SpaceToDepth: (r) => node('SpaceToDepth', [r.tensor([...shape(r, 2), 2, 4])], { blocksize: 2 }),
  Expand(r) {
    const dims = shape(r);
    return node(
      'Expand',
      [r.tensor(shrunk(r, dims))],
      {},
      dims.map((size) => r.pick([size, size, 1])),
    );
  },
  Concat(r) {
    const dims = shape(r, 3);
    const axis = anyAxis(r, dims);
    return node(
      'Concat',
      times(3, () => r.tensor(dims.with(axis, r.int(1, 3)))),
      { axis },
    );
  },
  Split(r) {
    const axis = r.int(-2, 1);
    return {
      inputs: { x: r.tensor([5, 5]) },
      build(g, { x }) {
        const [first, , third] = g.ops('Split', [x], { axis, num_outputs: 3 }, { outputs: 3 });
        return g.concat([third, first], axis);
      },
    };
  },
  Slice(r) {
    const axes = shuffled(r, [0, 1, -1]).slice(0, r.int(1, 3));
    const bounds = axes.map(() =>
      r.pick([
        [1, 3, 1],
        [-3, END, 1],
        [-9, -1, 1],
        [0, END, 2],
        [-1, -END, -1],
        [3, 0, -2],
      ]),
    );
    const [starts, ends, steps] = times(3, (k) => bounds.map((bound) => bound[k]));
    return node('Slice', [r.tensor([4, 5, 4])], {}, starts, ends, axes, steps);
  },
  'Slice with axes that are fed'(r) {
    const [axes, steps] = [shuffled(r, [0, 1, -1]).slice(0, 2), r.pick([undefined, [2, -1]])];
    return {
      inputs: { x: r.tensor([4, 5, 4]) },
      // Inference does not see through Abs.
      build: (g, { x }) =>
        g.slice(x, [1, steps ? 3 : -3], [END, steps ? 0 : 3], g.sub(g.abs(g.add(g.ints(axes), 1)), 1), steps),
    };
  },
  Pad(r) {
    const mode = r.pick(['constant', 'constant', 'reflect', 'edge']);
    const axes = r.pick([undefined, [-1, 0]]);
    const pads = times(axes ? 4 : 6, () => r.int(mode === 'constant' ? -1 : 0, 2));
    return {
      inputs: { x: r.tensor([3, 4, 3]), fill: r.tensor([]) },
      build: (g, { x, fill }) => g.op('Pad', [x, g.ints(pads), fill, fixed(g, axes)], { mode }),
    };
  },
};

function scatter(
  r: Random,
  opType: string,
  at: TensorData,
  updates: number[],
  attributes: AttributeInputs = {},
): Example {
  const reduction = r.pick(['none', 'add']);
  return {
    inputs: { x: r.tensor([3, 4]), updates: r.tensor(updates) },
    build: (g, { x, updates }) => g.op(opType, [x, g.constant(at), updates], { ...attributes, reduction }),
  };
}

const indexing: Examples = {
  Gather(r) {
    const dims = shape(r);
    const axis = anyAxis(r, dims);
    return node(
      'Gather',
      [r.tensor(dims)],
      { axis },
      indices(r, shape(r, r.int(0, 2)), -dims.at(axis)!, dims.at(axis)! - 1),
    );
  },
  GatherElements(r) {
    const dims = shape(r, 3);
    const axis = anyAxis(r, dims);
    const at = indices(r, dims.with(axis, r.pick([1, 4])), -dims.at(axis)!, dims.at(axis)! - 1);
    return node('GatherElements', [r.tensor(dims)], { axis }, at);
  },
  GatherND: (r) =>
    node(
      'GatherND',
      [r.tensor([2, 3, 2, 2])],
      { batch_dims: r.int(0, 1) },
      indices(r, [2, 3, r.int(1, 3)], -2, 1),
    ),
  Compress: (r) =>
    node(
      'Compress',
      [r.tensor([3, 3])],
      { axis: r.pick([undefined, 0, -1]) },
      tensorOf('bool', [3], [1, 0, 1]),
    ),
  ScatterElements: (r) =>
    scatter(r, 'ScatterElements', tensorOf('int64', [3, 2], [0, 2, -1, 1, 2, 0]), [3, 2], { axis: 1 }),
  ScatterND: (r) => scatter(r, 'ScatterND', tensorOf('int64', [2, 1], [2, 0]), [2, 4]),
  ...Object.fromEntries(
    ['mul', 'max', 'min'].map((reduction) => [
      `ScatterElements by ${reduction}`,
      (r: Random): Example => {
        const places = indices(r, [2, 4], 0, 2);
        return {
          inputs: { x: spaced(r, [2, 3], 0), updates: spaced(r, [2, 4]) },
          build: (g, { x, updates }) =>
            g.op('ScatterElements', [x, g.constant(places), updates], { axis: 1, reduction }),
        };
      },
    ]),
  ),
  ReverseSequence: (r) => node('ReverseSequence', [r.tensor([4, 2, 2])], {}, indices(r, [2], 1, 4)),
  TopK(r) {
    const [k, attributes] = [r.int(1, 3), { axis: r.int(-2, 1), largest: r.int(0, 1) }];
    return {
      inputs: { x: spaced(r, [3, 4]) },
      build: (g, { x }) => g.ops('TopK', [x, g.ints([k])], attributes, { outputs: 2 })[0],
    };
  },
};

const labels = (r: Random, dims: number[], classes: number) => indices(r, dims, 0, classes - 1);

const losses: Examples = {
  ...each('NegativeLogLikelihoodLoss SoftmaxCrossEntropyLoss', (r, op) => {
    const rest = shape(r, r.int(0, 2));
    const attributes = { reduction: r.pick(['none', 'sum', 'mean']), ignore_index: r.pick([undefined, 1]) };
    return node(
      op,
      [r.tensor([6, 4, ...rest])],
      attributes,
      labels(r, [6, ...rest], 4),
      r.pick([undefined, within(r, [4], 0.5, 2)]),
    );
  }),
  [ops.smoothL1Loss.key](r) {
    const [dims, reduction] = [shape(r, 3), r.int(0, 3)];
    const weights = times(2, () => within(r, r.pick([dims, [1]]), 0.5, 2));
    return {
      inputs: { x: r.tensor(dims), target: r.tensor([elementCount(dims)]) },
      build: (g, { x, target }) =>
        ops.smoothL1Loss.call(g, [x, target, ...weights.map((w) => g.constant(w))], {
          beta: 1,
          reduction,
        })[0],
    };
  },
  [ops.sigmoidFocalLoss.key](r) {
    const classes = labels(r, [2, 2], 4);
    const given = {
      axis: 1,
      alpha: 0.25,
      gamma: r.pick([0, 1.5, 2]),
      start_index: 1,
      background_label: 0,
      ignore_negative: 0,
      reduction: r.int(0, 4),
    };
    return {
      inputs: { x: r.tensor([2, 3, 2]) },
      build: (g, { x }) => ops.sigmoidFocalLoss.call(g, [x, g.constant(classes)], given)[0],
    };
  },
  [ops.softmaxFocalLoss.key](r) {
    const classes = labels(r, [2, 2], 3);
    const given = {
      axis: 1,
      alpha: 0.25,
      gamma: r.pick([0, 1.5, 2]),
      neg_id: 0,
      ignore_labels: [2],
      reduction: r.int(0, 4),
    };
    return {
      inputs: { x: r.tensor([2, 3, 2]) },
      build: (g, { x }) => ops.softmaxFocalLoss.call(g, [x, g.constant(classes)], given)[0],
    };
  },
  [ops.ctcLoss.key](r) {
    const given = { blank_first: r.int(0, 1), padding_mask: -1, from_logits: r.int(0, 1) };
    const text = r.tensor([2, 3], 'int32', () => r.pick([1, 1, 2, 2, -1]));
    return {
      inputs: { x: within(r, [5, 2, 4], 0.4, 1) },
      build: (g, { x }) => ops.ctcLoss.call(g, [x, g.constant(text)], given)[0],
    };
  },
};

export const tensorExamples: Examples = { ...unary, ...binary, ...sums, ...layout, ...indexing, ...losses };
