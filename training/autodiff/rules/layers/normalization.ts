import { attribute, requiredAttribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import type { GradientContext, GradientRule, GradientRules, Gradients } from '../../rule.js';
import { alongAxis, nonZero, rankOf, reshapeLike, selected, signOf, sumTo, widened } from '../../shaping.js';

function epsilonOf({ node }: GradientContext): number {
  return attribute(node, 'epsilon', 'float', 1e-5);
}

/** The gradients of `(x - mean) / deviation * scale + bias`, with the statistics taken over `axes`. */
function standardization(
  context: GradientContext,
  axes: readonly number[],
  view: (parameter: Value) => Value,
): Gradients {
  const { g, inputs } = context;
  const [x, dy] = [inputs[0], context.dy].map((value) => widened(g, value));
  const [scale, bias] = inputs.slice(1, 3).map((parameter) => parameter && view(g.cast(parameter, x.type)));
  const mean = (value: Value): Value => g.mean(value, axes, true);
  const centred = g.sub(x, mean(x));
  const inverseDeviation = g.reciprocal(g.sqrt(g.add(mean(g.mul(centred, centred)), epsilonOf(context))));
  const normal = g.mul(centred, inverseDeviation);
  const dNormal = g.mul(dy, scale);
  const tangent = g.sub(g.sub(dNormal, mean(dNormal)), g.mul(normal, mean(g.mul(dNormal, normal))));
  return [
    g.mul(tangent, inverseDeviation),
    reshapeLike(g, sumTo(g, g.mul(dy, normal), scale), inputs[1]),
    bias && reshapeLike(g, sumTo(g, dy, bias), inputs[2]),
  ];
}

function spatialAxes(x: Value): number[] {
  return range(2, rankOf(x));
}

function perChannel(g: GraphBuilder, x: Value): (parameter: Value) => Value {
  return (parameter) => alongAxis(g, parameter, 1, rankOf(x));
}

const storedStatistics: GradientRule = (context) => {
  const { g, inputs } = context;
  const [x, dy] = [inputs[0], context.dy].map((value) => widened(g, value));
  const [scale, , mean, variance] = inputs.slice(1).map((parameter) => g.cast(parameter, x.type));
  const view = perChannel(g, x);
  const channelSum = (value: Value): Value => g.sum(g.sum(value, spatialAxes(x)), [0]);
  const deviation = g.sqrt(g.add(variance, epsilonOf(context)));
  return [
    g.mul(dy, view(g.div(scale, deviation))),
    g.div(channelSum(g.mul(dy, g.sub(x, view(mean)))), deviation),
    channelSum(dy),
  ];
};

const batchNormalization: GradientRule = (context) => {
  const {
    g,
    node,
    inputs: [x],
  } = context;
  if (!attribute(node, 'training_mode', 'int')) return storedStatistics(context);
  return standardization(context, [0, ...spatialAxes(x)], perChannel(g, x));
};

/** With `base = bias + alpha * mean of x² over nearby channels`, `y = x * base^-beta`. */
const localResponse: GradientRule = ({ g, node, inputs: [x], y, dy }) => {
  const size = requiredAttribute(node, 'size', 'int');
  const [alpha, beta] = [attribute(node, 'alpha', 'float', 1e-4), attribute(node, 'beta', 'float', 0.75)];
  const [below, above] = [Math.floor((size - 1) / 2), Math.ceil((size - 1) / 2)];
  const nearbyMean = (value: Value, before: number, after: number): Value => {
    const image = g.reshape(value, [g.dim(x, 0), 1, g.dim(x, 1), g.reduce('ReduceProd', g.shape(x, 2))]);
    const window = { kernel_shape: [size, 1], pads: [before, 0, after, 0], count_include_pad: 1 };
    return reshapeLike(g, g.op('AveragePool', [image], window), x);
  };
  const base = g.add(
    g.mul(nearbyMean(g.mul(x, x), below, above), alpha),
    attribute(node, 'bias', 'float', 1),
  );
  const throughBase = nearbyMean(g.div(g.mul(dy, y), base), above, below);
  return [g.sub(g.mul(dy, g.pow(base, -beta)), g.mul(g.mul(x, throughBase), 2 * alpha * beta))];
};

const lpNormalization: GradientRule = ({ g, node, inputs: [x], y, dy }) => {
  const axes = [attribute(node, 'axis', 'int', -1)];
  const euclidean = attribute(node, 'p', 'int', 2) === 2;
  const norm = g.reduce(euclidean ? 'ReduceL2' : 'ReduceL1', x, axes, true);
  const radial = g.mul(euclidean ? y : signOf(g, x), g.sum(g.mul(dy, y), axes, true));
  return [g.div(g.sub(dy, radial), nonZero(g, norm))];
};

/** False for logits that come straight from a product, and so hold no -Infinity. */
function mayBeMasked(g: GraphBuilder, name: string): boolean {
  const { opType = '', inputs = [] } = g.producerOf(name) ?? {};
  if (/^(Cast|Div|Flatten|Mul|Reshape|Transpose)$/.test(opType)) return mayBeMasked(g, inputs[0]);
  return !/^(Conv|Einsum|Gemm|MatMul)$/.test(opType);
}

export const normalizationRules: GradientRules = {
  BatchNormalization: batchNormalization,
  InstanceNormalization: (context) => {
    const {
      g,
      inputs: [x],
    } = context;
    return standardization(context, spatialAxes(x), perChannel(g, x));
  },
  LayerNormalization: (context) => {
    const axis = attribute(context.node, 'axis', 'int', -1);
    const axes = range(axis < 0 ? axis : axis - rankOf(context.inputs[0]), 0);
    return standardization(context, axes, (parameter) => parameter);
  },
  LRN: localResponse,
  LpNormalization: lpNormalization,
  MeanVarianceNormalization: ({ g, node, inputs: [x], dy, pullback }) =>
    pullback(g, [x], [dy], () => {
      const mean = (value: Value): Value => g.mean(value, attribute(node, 'axes', 'ints', [0, 2, 3]), true);
      const centred = g.sub(x, mean(x));
      return [g.div(centred, g.add(g.sqrt(mean(g.mul(centred, centred))), 1e-9))];
    }),
  Softmax: ({ g, node, inputs: [x], outputs: [result], dy }) => {
    // A row that is masked whole is NaN. Where the model goes on to discard it, its gradient must be 0.
    const y = mayBeMasked(g, x.name) ? selected(g, g.greater(result, 0), result) : result;
    const along = g.sum(g.mul(dy, y), [attribute(node, 'axis', 'int', -1)], true);
    return [g.mul(y, g.sub(dy, along))];
  },
  LogSoftmax: ({ g, node, y, dy }) => [
    throughLogSoftmax(g, dy, g.exp(y), attribute(node, 'axis', 'int', -1)),
  ],
};

export function throughLogSoftmax(g: GraphBuilder, dy: Value, probabilities: Value, axis: number): Value {
  return g.sub(dy, g.mul(probabilities, g.sum(dy, [axis], true)));
}
