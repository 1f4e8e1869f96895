import { attribute } from '../../../graph/attributes.js';
import type { Value } from '../../../graph/model.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { each, type GradientContext, type GradientRule, type GradientRules } from '../rule.js';
import { indicator, nonZero, selected, sumTo } from '../shaping.js';

/** A rule whose gradients come in the shape of the result, and are summed back to each operand's. */
function broadcasting(rule: GradientRule): GradientRule {
  return (context) => {
    const { g, inputs, wants } = context;
    return rule(context).map((part, i) => part && wants[i] && sumTo(g, part, inputs[i]));
  };
}

/** A tie goes to the last operand, as in Dragon and Caffe. */
const extremum = broadcasting(({ g, inputs, y, dy }) => {
  const parts: Value[] = [];
  let unclaimed = dy;
  for (const x of inputs.slice(1).reverse()) {
    const won = g.equal(x, y);
    parts.unshift(selected(g, won, unclaimed));
    unclaimed = g.where(won, 0, unclaimed);
  }
  return [unclaimed, ...parts];
});

function powerSlope({ g, inputs: [x, exponent] }: GradientContext): Value {
  const fixed = g.graph.initializers.has(exponent.name) ? undefined : g.constantOf(exponent);
  if (fixed?.data.length === 1 && toNumbers(fixed)[0] === 2) return g.add(x, x);
  const p = g.cast(exponent, x.type);
  // Where p is 0, x^0 stands in for x^-1, which is not finite at 0.
  return g.mul(p, g.pow(x, g.add(g.sub(p, 1), indicator(g, g.equal(p, 0), x))));
}

export const arithmeticRules: GradientRules = {
  // The engine casts each gradient to the type of its tensor.
  ...each('Cast CastLike Identity', ({ dy }) => [dy]),
  ...each(
    'Add Sum',
    broadcasting(({ inputs, dy }) => inputs.map(() => dy)),
  ),
  ...each('Max Min', extremum),
  Mean: broadcasting(({ g, inputs, dy }) => new Array<Value>(inputs.length).fill(g.div(dy, inputs.length))),
  Sub: ({ g, inputs: [a, b], dy }) => [sumTo(g, dy, a), g.neg(sumTo(g, dy, b))],
  Mul: broadcasting(({ g, inputs: [a, b], dy }) => [g.mul(dy, b), g.mul(dy, a)]),
  Div: ({ g, inputs: [a, b], y, dy }) => {
    const scaled = g.div(dy, b);
    return [sumTo(g, scaled, a), g.neg(sumTo(g, g.mul(scaled, y), b))];
  },
  Mod: broadcasting(({ g, inputs: [a, b], y, dy }) => [dy, g.mul(dy, g.div(g.sub(y, a), b))]),
  Pow: broadcasting((context) => {
    const { g, inputs, y, dy } = context;
    return [g.mul(dy, powerSlope(context)), g.mul(dy, g.mul(y, g.log(nonZero(g, inputs[0]))))];
  }),
  Where: broadcasting(({ g, inputs: [condition], dy }) => [
    undefined,
    g.where(condition, dy, 0),
    g.where(condition, 0, dy),
  ]),
  CumSum: ({ g, node, inputs: [, axis], dy }) => [
    g.op('CumSum', [dy, axis], { ...node.attributes, reverse: !attribute(node, 'reverse', 'int') }),
  ],
};
