import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { each, type GradientRule, type GradientRules } from '../rule.js';
import { expandLike, indicator, selected, signOf, widened } from '../shaping.js';

/** A reduction whose `y` and `dy` keep the reduced axes, so that they broadcast against `x`. */
interface Reduction {
  g: GraphBuilder;
  x: Value;
  y: Value;
  dy: Value;
  /** Reduces another tensor over the same axes, and keeps them. */
  reduce: (opType: string, value: Value) => Value;
}

function reduction(gradient: (reduction: Reduction) => Value): GradientRule {
  return ({ g, node, inputs: [x, given], y, dy }) => {
    const axes = given?.dims?.[0] === 0 ? undefined : given;
    const emptyIsNone = attribute(node, 'noop_with_empty_axes', 'int', 0);
    const dropped = axes && !attribute(node, 'keepdims', 'int', 1);
    const kept = (value: Value): Value => (dropped ? g.unsqueeze(value, axes) : value);
    const reduce = (opType: string, value: Value): Value =>
      g.op(opType, [value, axes], { noop_with_empty_axes: emptyIsNone });
    return [expandLike(g, gradient({ g, x, y: kept(y), dy: kept(dy), reduce }), x)];
  };
}

/** `dy` over the number of elements of `x` that each of its own stands for. */
function sharedEvenly(g: GraphBuilder, dy: Value, x: Value): Value {
  const wide = widened(g, dy);
  const count = g.ints([g.div(g.size(x), g.max(g.size(dy), 1))]);
  return g.cast(g.div(wide, g.cast(g.reshape(count, []), wide.type)), dy.type);
}

export const reductionRules: GradientRules = {
  ReduceSum: reduction(({ dy }) => dy),
  ReduceMean: reduction(({ g, x, dy }) => sharedEvenly(g, dy, x)),
  ReduceSumSquare: reduction(({ g, x, dy }) => g.mul(x, g.add(dy, dy))),
  ReduceL1: reduction(({ g, x, dy }) => g.mul(dy, signOf(g, x))),
  ReduceL2: reduction(({ g, x, y, dy }) => g.mul(x, selected(g, g.greater(y, 0), g.div(dy, y)))),
  ReduceLogSum: reduction(({ g, y, dy }) => g.div(dy, g.exp(y))),
  ReduceLogSumExp: reduction(({ g, x, y, dy }) => g.mul(dy, g.exp(g.sub(x, y)))),
  ...each(
    'ReduceMax ReduceMin',
    reduction(({ g, x, y, dy, reduce }) => {
      const tied = g.equal(x, y);
      return selected(g, tied, g.div(dy, reduce('ReduceSum', indicator(g, tied, x))));
    }),
  ),
  ReduceProd: reduction(({ g, x, dy, reduce }) => {
    const zero = indicator(g, g.equal(x, 0), x);
    const factors = g.add(x, zero);
    const noOtherZero = indicator(g, g.equal(reduce('ReduceSum', zero), zero), x);
    return g.mul(noOtherZero, g.div(g.mul(dy, reduce('ReduceProd', factors)), factors));
  }),
  GlobalAveragePool: ({ g, inputs: [x], dy }) => [expandLike(g, sharedEvenly(g, dy, x), x)],
};
