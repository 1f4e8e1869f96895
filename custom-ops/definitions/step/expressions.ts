// Standard elementwise nodes as instructions of the Elementwise op.
import type { OPERATIONS } from './elementwise.js';
import { attribute } from '../../../graph/attributes.js';
import type { Node } from '../../../graph/model.js';

/** A tensor by its name, a number, or an operation on others. */
export type Expression = string | number | readonly [(typeof OPERATIONS)[number], ...Expression[]];

type Lowering = (
  inputs: readonly string[],
  setting: (name: string, fallback: number) => number,
) => Expression;

function chain(operation: 'add' | 'sub' | 'mul' | 'div' | 'max' | 'min'): Lowering {
  return ([first, ...rest]) =>
    rest.reduce<Expression>(
      (result, next) => [operation, result, next],
      rest.length > 0 ? first : ['copy', first],
    );
}

function hardSigmoid(x: string, alpha: number, beta: number): Expression {
  return ['max', ['min', ['add', ['mul', x, alpha], beta], 1], 0];
}

const LOWERINGS: Record<string, Lowering> = {
  Add: chain('add'),
  Sum: chain('add'),
  Sub: chain('sub'),
  Mul: chain('mul'),
  Div: chain('div'),
  Max: chain('max'),
  Min: chain('min'),
  Neg: ([x]) => ['mul', x, -1],
  Reciprocal: ([x]) => ['div', 1, x],
  Abs: ([x]) => ['abs', x],
  Sqrt: ([x]) => ['sqrt', x],
  Exp: ([x]) => ['exp', x],
  Erf: ([x]) => ['erf', x],
  Tanh: ([x]) => ['tanh', x],
  Sigmoid: ([x]) => ['sigmoid', x],
  Relu: ([x]) => ['max', x, 0],
  LeakyRelu: ([x], setting) => ['where', ['less', x, 0], ['mul', x, setting('alpha', 0.01)], x],
  PRelu: ([x, slope]) => ['where', ['less', x, 0], ['mul', x, slope], x],
  HardSigmoid: ([x], setting) => hardSigmoid(x, setting('alpha', 0.2), setting('beta', 0.5)),
  HardSwish: ([x]) => ['mul', x, hardSigmoid(x, 1 / 6, 0.5)],
  Clip: ([x, low, high]) => ['min', ['max', x, low || -Infinity], high || Infinity],
  Less: ([a, b]) => ['less', a, b],
  Greater: ([a, b]) => ['less', b, a],
  LessOrEqual: ([a, b]) => ['lessOrEqual', a, b],
  GreaterOrEqual: ([a, b]) => ['lessOrEqual', b, a],
  Equal: ([a, b]) => ['equal', a, b],
  And: chain('mul'),
  Or: chain('max'),
  Not: ([x]) => ['sub', 1, x],
  Where: ([condition, a, b]) => ['where', condition, a, b],
  Cast: ([x]) => ['copy', x],
};

/** For a node on float32 and bool tensors. `constant` gives the number that a tensor always holds. */
export function lower(node: Node, constant: (name: string) => number | undefined): Expression | undefined {
  if (node.domain) return undefined;
  if (node.opType === 'Pow') {
    const [x, exponent] = node.inputs;
    const power = constant(exponent);
    return power === 2 ? ['mul', x, x] : power === 3 ? ['mul', ['mul', x, x], x] : undefined;
  }
  if (!Object.hasOwn(LOWERINGS, node.opType)) return undefined;
  return LOWERINGS[node.opType](node.inputs, (name, fallback) => attribute(node, name, 'float', fallback));
}
