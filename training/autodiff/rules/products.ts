import { attribute, requiredAttribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { NoGradient, type GradientRule, type GradientRules } from '../rule.js';
import { batchedProduct, expandLike, rankOf, reshapeLike, sumTo, widened } from '../shaping.js';

function transposed(g: GraphBuilder, x: Value): Value {
  const rank = rankOf(x);
  return g.transpose(x, [...range(0, rank - 2), rank - 1, rank - 2]);
}

/** With a plain matrix on the right, every leading axis of `a` is one batch of rows. */
const linearLayer: GradientRule = ({ g, inputs: [a, b], dy }) => {
  const rows = (x: Value): Value => (x.dims?.length === 2 ? x : g.op('Flatten', [x], { axis: -1 }));
  return [
    reshapeLike(g, g.op('Gemm', [rows(dy), b], { transB: 1 }), a),
    g.op('Gemm', [rows(a), rows(dy)], { transA: 1 }),
  ];
};

const matMul: GradientRule = (context) => {
  const { g, inputs, dy } = context;
  const [a, b] = inputs;
  if (rankOf(b) === 2) return linearLayer(context);
  // A vector is a row on the left and a column on the right.
  const [isRow, isColumn] = inputs.map((x) => rankOf(x) === 1);
  const left = isRow ? g.unsqueeze(a, [0]) : a;
  const right = isColumn ? g.unsqueeze(b, [1]) : b;
  const restored = [...(isRow ? [-2] : []), ...(isColumn ? [-1] : [])];
  const product = restored.length > 0 ? g.unsqueeze(dy, restored) : dy;
  return [
    reshapeLike(g, sumTo(g, batchedProduct(g, product, transposed(g, right)), left), a),
    reshapeLike(g, sumTo(g, batchedProduct(g, transposed(g, left), product), right), b),
  ];
};

const gemm: GradientRule = ({ g, node, inputs: [a, b, c], dy }) => {
  const [flipA, flipB] = ['transA', 'transB'].map((name) => attribute(node, name, 'int', 0) !== 0);
  const [alpha, beta] = ['alpha', 'beta'].map((name) => attribute(node, name, 'float', 1));
  const product = (left: Value, transA: boolean, right: Value, transB: boolean): Value =>
    g.op('Gemm', [left, right], { alpha, transA, transB });
  return [
    flipA ? product(b, flipB, dy, true) : product(dy, false, b, !flipB),
    flipB ? product(dy, true, a, flipA) : product(a, !flipA, dy, false),
    c && g.mul(sumTo(g, dy, c), beta),
  ];
};

/** The letters of each operand and of the result, with an ellipsis and an implicit result spelled out. */
function einsumTerms(equation: string, inputs: readonly Value[]): { terms: string[]; result: string } {
  const [operands, stated] = equation.replaceAll(' ', '').split('->');
  const given = operands.split(',');
  const hidden = given.map((term, i) => rankOf(inputs[i]) - term.replace('...', '').length);
  const spare = [...'abcdefghijklmnopqrstuvwxyz'].filter((letter) => !equation.includes(letter));
  const batch = spare.slice(0, Math.max(...hidden)).join('');
  const single = [...operands].filter((letter) => /\w/.test(letter) && operands.split(letter).length === 2);
  return {
    terms: given.map((term, i) => term.replace('...', batch.slice(batch.length - hidden[i]))),
    result: stated?.replace('...', batch) ?? batch + single.sort().join(''),
  };
}

const einsum: GradientRule = ({ g, node, inputs, dy, wants }) => {
  const { terms, result } = einsumTerms(requiredAttribute(node, 'equation', 'string'), inputs);
  const operands = inputs.map((x) => widened(g, x));
  return inputs.map((x, i) => {
    if (!wants[i]) return undefined;
    const letters = [...terms[i]];
    if (new Set(letters).size < letters.length) throw new NoGradient('diagonals are not supported');
    const others = terms.with(i, result);
    const shared = letters.filter((letter) => others.some((term) => term.includes(letter)));
    const part = g.op('Einsum', operands.with(i, widened(g, dy)), {
      equation: `${others}->${shared.join('')}`,
    });
    // A letter of this operand alone was summed over, and any axis may have been broadcast.
    const alone = range(0, letters.length).filter((axis) => !shared.includes(letters[axis]));
    const aligned = alone.length > 0 ? g.unsqueeze(part, alone) : part;
    return sumTo(g, expandLike(g, aligned, x), x);
  });
};

export const productRules: GradientRules = { MatMul: matMul, Gemm: gemm, Einsum: einsum };
