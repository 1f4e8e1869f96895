import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { toNumbers } from '../../../../graph/tensor/tensor.js';
import type { GradientContext, GradientRule, GradientRules } from '../../rule.js';
import { indicator, selected, signOf, sumTo } from '../../shaping.js';

interface Point {
  g: GraphBuilder;
  x: Value;
  y: Value;
  /** A float attribute. */
  setting: (name: string, fallback: number) => number;
}

function pointOf({ g, node, inputs: [x], y }: GradientContext): Point {
  return { g, x, y, setting: (name, fallback) => attribute(node, name, 'float', fallback) };
}

/** The rule of a function of one variable, from its derivative. */
function slope(derivative: (point: Point) => Value): GradientRule {
  return (context) => [context.g.mul(context.dy, derivative(pointOf(context)))];
}

/** The rule of a function that is flat except where `passes` holds. There its slope is `derivative`, or 1. */
function gate(passes: (point: Point) => Value, derivative?: (point: Point) => Value): GradientRule {
  return (context) => {
    const { g, dy } = context;
    const point = pointOf(context);
    return [selected(g, passes(point), derivative ? g.mul(dy, derivative(point)) : dy)];
  };
}

function between(g: GraphBuilder, x: Value, low: number, high: number): Value {
  return g.and(g.greater(x, low), g.less(x, high));
}

function inverseRoot(g: GraphBuilder, x: Value): Value {
  return g.reciprocal(g.sqrt(x));
}

/** A clip passes the gradient at its bounds. ReLU6, which is exported as one, does not. */
function isRelu6(g: GraphBuilder, low?: Value, high?: Value): boolean {
  const [from, to] = [low, high].map((bound) => bound && g.constantOf(bound));
  return !!from && !!to && toNumbers(from)[0] === 0 && toNumbers(to)[0] === 6;
}

const SELU_ALPHA = 1.6732632423543772;
const SELU_GAMMA = 1.0507009873554805;

export const activationRules: GradientRules = {
  Neg: ({ g, dy }) => [g.neg(dy)],
  Log: ({ g, inputs: [x], dy }) => [g.div(dy, x)],
  Sqrt: ({ g, y, dy }) => [g.div(dy, g.add(y, y))],
  Abs: slope(({ g, x }) => signOf(g, x)),
  Exp: slope(({ y }) => y),
  Reciprocal: slope(({ g, y }) => g.neg(g.mul(y, y))),
  Erf: slope(({ g, x }) => g.mul(g.exp(g.neg(g.mul(x, x))), 2 / Math.sqrt(Math.PI))),

  Sin: slope(({ g, x }) => g.op('Cos', [x])),
  Cos: slope(({ g, x }) => g.neg(g.op('Sin', [x]))),
  Tan: slope(({ g, y }) => g.add(1, g.mul(y, y))),
  Asin: slope(({ g, x }) => inverseRoot(g, g.sub(1, g.mul(x, x)))),
  Acos: slope(({ g, x }) => g.neg(inverseRoot(g, g.sub(1, g.mul(x, x))))),
  Atan: slope(({ g, x }) => g.reciprocal(g.add(1, g.mul(x, x)))),
  Sinh: slope(({ g, x }) => g.op('Cosh', [x])),
  Cosh: slope(({ g, x }) => g.op('Sinh', [x])),
  Tanh: slope(({ g, y }) => g.sub(1, g.mul(y, y))),
  Asinh: slope(({ g, x }) => inverseRoot(g, g.add(g.mul(x, x), 1))),
  Acosh: slope(({ g, x }) => inverseRoot(g, g.sub(g.mul(x, x), 1))),
  Atanh: slope(({ g, x }) => g.reciprocal(g.sub(1, g.mul(x, x)))),

  // Reading y and not x leaves onnxruntime free to fuse the Relu into the node before it.
  Relu: gate(({ g, y }) => g.greater(y, 0)),
  Sigmoid: slope(({ g, y }) => g.mul(y, g.sub(1, y))),
  Softplus: slope(({ g, x }) => g.sigmoid(x)),
  Softsign: slope(({ g, x }) => g.pow(g.add(1, g.abs(x)), -2)),
  ThresholdedRelu: gate(({ g, x, setting }) => g.greater(x, setting('alpha', 1))),
  Shrink: gate(({ g, x, setting }) => g.greater(g.abs(x), setting('lambd', 0.5))),
  Elu: slope(({ g, x, y, setting }) => g.where(g.greater(x, 0), 1, g.add(y, setting('alpha', 1)))),
  Celu: slope(({ g, x, setting }) => g.where(g.greater(x, 0), 1, g.exp(g.div(x, setting('alpha', 1))))),
  Selu: slope(({ g, x, y, setting }) => {
    const gamma = setting('gamma', SELU_GAMMA);
    return g.where(g.greater(x, 0), gamma, g.add(y, gamma * setting('alpha', SELU_ALPHA)));
  }),
  LeakyRelu: slope(({ g, x, setting }) => {
    const alpha = setting('alpha', 0.01);
    return g.add(g.mul(indicator(g, g.greater(x, 0), x), 1 - alpha), alpha);
  }),
  HardSigmoid: gate(
    ({ g, y }) => between(g, y, 0, 1),
    ({ g, y, setting }) => g.scalar(setting('alpha', 0.2), y.type),
  ),
  HardSwish: gate(
    ({ g, x }) => g.greater(x, -3),
    ({ g, x }) => g.where(g.less(x, 3), g.add(g.div(x, 3), 0.5), 1),
  ),
  Mish: slope(({ g, x }) => {
    const gate = g.tanh(g.softplus(x));
    return g.add(gate, g.mul(g.mul(x, g.sigmoid(x)), g.sub(1, g.mul(gate, gate))));
  }),

  PRelu: ({ g, inputs: [x, alpha], dy }) => {
    const positive = g.greater(x, 0);
    return [g.where(positive, dy, g.mul(dy, alpha)), sumTo(g, g.where(positive, 0, g.mul(dy, x)), alpha)];
  },
  Clip: ({ g, inputs: [x, low, high], y, dy, wants }) => {
    if (!wants[1] && !wants[2] && isRelu6(g, low, high)) return [selected(g, between(g, y, 0, 6), dy)];
    // Where the bounds cross, every result is the upper one.
    const raised = low ? g.max(x, low) : x;
    const capped = g.greater(raised, y);
    const share = (condition: Value): Value => selected(g, g.and(condition, g.not(capped)), dy);
    return [
      share(g.equal(x, y)),
      low && sumTo(g, share(g.less(x, y)), low),
      high && sumTo(g, selected(g, capped, dy), high),
    ];
  },
  Dropout: ({ g, node, inputs, outputs, dy, recomputed }) => {
    const [x, ratio, training] = inputs;
    if (!training) return [dy];
    let mask = outputs[1];
    if (!mask) {
      const twin = g.ops('Dropout', inputs, node.attributes, { outputs: 2 });
      recomputed(twin[0]);
      mask = twin[1];
    }
    const dropped = g.mul(indicator(g, training, x), ratio ? g.cast(ratio, x.type) : 0.5);
    return [g.mul(dy, g.div(indicator(g, mask, x), g.sub(1, dropped)))];
  },
};
