import { attribute, requiredAttribute } from '../attributes.js';
import type { Dim } from '../model.js';
import { isFloat, typeFromCode, type DataType } from '../tensor/data-type.js';
import { isStatic } from './dims.js';
import {
  broadcast,
  each,
  likeInput,
  mismatch,
  typeOf,
  type Facts,
  type RuleContext,
  type ShapeRule,
  type ShapeRules,
} from './rule.js';

/** Computes one element of a result from the elements of integer lists. */
type Fold = (elements: Dim[], context: RuleContext) => Dim;

function foldContents(context: RuleContext, fold: Fold | undefined): Dim[] | undefined {
  const lists = context.inputs.map(({ contents }) => contents);
  if (!fold || !lists.every((list) => list !== undefined)) return undefined;
  const length = lists.find((list) => list.length !== 1)?.length ?? 1;
  return Array.from({ length }, (_, i) =>
    fold(
      lists.map((list) => list[list.length === 1 ? 0 : i]),
      context,
    ),
  );
}

function commonType({ node }: RuleContext, operands: readonly Facts[]): DataType {
  const types = [...new Set(operands.map(({ type }) => type))];
  if (types.length > 1) throw mismatch(node, `its inputs mix ${types.join(' and ')}`);
  return types[0];
}

function broadcasting(resultType: (context: RuleContext) => DataType, fold?: Fold): ShapeRule {
  return (context) => ({
    type: resultType(context),
    dims: broadcast(
      context,
      context.inputs.map(({ dims }) => dims),
    ),
    contents: foldContents(context, fold),
  });
}

const arithmetic = (fold?: Fold): ShapeRule =>
  broadcasting((context) => commonType(context, context.inputs), fold);

const comparison = (fold?: Fold): ShapeRule =>
  broadcasting((context) => (commonType(context, context.inputs), 'bool'), fold);

function formula(compute: (...elements: number[]) => number): Fold {
  return (elements, { node, algebra }) => algebra.derive(node.opType, elements, compute);
}

const cast: ShapeRule = ({ node, inputs: [x] }) => {
  const code = requiredAttribute(node, 'to', 'int');
  const type = typeFromCode(code);
  if (!type) throw mismatch(node, `element type ${code} is not supported`);
  const keepsValues =
    type === 'int64' || (type === 'int32' && !x.contents?.some((v) => Math.abs(Number(v)) >= 2 ** 31));
  return { type, dims: x.dims, contents: keepsValues && !isFloat(x.type) ? x.contents : undefined };
};

export const elementwiseRules: ShapeRules = {
  ...each(
    `Abs Acos Acosh Asin Asinh Atan Atanh BitwiseNot Ceil Celu Clip Cos Cosh CumSum Elu Erf Exp Floor Gelu HardSigmoid
     HardSwish Hardmax LeakyRelu Log LogSoftmax Mish Not PRelu Reciprocal Relu Round Selu Shrink Sigmoid Sign Sin Sinh
     Softmax Softplus Softsign Sqrt Tan Tanh ThresholdedRelu Trilu`,
    likeInput,
  ),
  ...each('And BitShift BitwiseAnd BitwiseOr BitwiseXor Mean Or Sum Xor', arithmetic()),
  ...each('Greater GreaterOrEqual Less LessOrEqual', comparison()),
  ...each('IsInf IsNaN', ({ inputs: [x] }) => ({ type: 'bool', dims: x.dims })),
  Identity: ({ inputs: [x] }) => x,
  Add: arithmetic((terms, { algebra }) => algebra.sum(terms)),
  Sub: arithmetic(([a, b], { algebra }) => algebra.sum([a, algebra.product([-1, b])])),
  Mul: arithmetic((factors, { algebra }) => algebra.product(factors)),
  Div: arithmetic(([a, b], { algebra }) => algebra.quotient([a], [b])),
  Mod: arithmetic(([a, b], { node }) => {
    if (typeof a !== 'number' || typeof b !== 'number' || b === 0) return null;
    return attribute(node, 'fmod', 'int') ? a % b : ((a % b) + b) % b;
  }),
  Neg: arithmetic(([a], { algebra }) => algebra.product([-1, a])),
  Max: arithmetic(formula(Math.max)),
  Min: arithmetic(formula(Math.min)),
  Pow: broadcasting(({ inputs }) => inputs[0].type),
  Equal: comparison((pair) => (isStatic(pair) ? Number(pair[0] === pair[1]) : null)),
  Where: broadcasting(
    (context) => commonType(context, context.inputs.slice(1)),
    ([condition, a, b]) => (typeof condition !== 'number' ? null : condition ? a : b),
  ),
  Cast: cast,
  CastLike: ({ inputs: [x, like] }) => ({ type: like.type, dims: x.dims }),
  QuantizeLinear: ({ inputs: [x, , zero] }) => ({ type: zero?.type ?? 'uint8', dims: x.dims }),
  DequantizeLinear: ({ inputs: [x, scale] }) => ({ type: scale.type, dims: x.dims }),
  DynamicQuantizeLinear: ({ inputs: [x] }) => [
    { type: 'uint8', dims: x.dims },
    { type: 'float32', dims: [] },
    { type: 'uint8', dims: [] },
  ],
  ...each('Bernoulli EyeLike RandomNormalLike RandomUniformLike', ({ node, inputs: [x] }) => ({
    type: typeFromCode(attribute(node, 'dtype', 'int', 0)) ?? x.type,
    dims: x.dims,
  })),
  Dropout: ({ inputs: [x] }) => [typeOf(x), { type: 'bool', dims: x.dims }],
};
