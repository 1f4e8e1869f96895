import {
  Reduction,
  sigmoidFocalLoss,
  smoothL1Loss,
  softmaxFocalLoss,
} from '../../custom-ops/definitions/index.js';
import { attribute, requiredAttribute } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Node, Value } from '../../graph/model.js';
import { operatorKey } from '../../graph/shapes/rule.js';

type Producers = ReadonlyMap<string, Node>;
type CountRule = (g: GraphBuilder, node: Node, producers: Producers) => Value | undefined;

function countTrue(g: GraphBuilder, mask: Value): Value {
  return g.sum(g.cast(mask, 'float32'));
}

function labelsOf(g: GraphBuilder, node: Node): Value {
  const labels = g.cast(g.value(node.inputs[1]), 'float32');
  return g.mul(g.sign(labels), g.floor(g.abs(labels)));
}

function sigmoidPositives(g: GraphBuilder, node: Node): Value {
  const channels = g.cast(g.dim(g.value(node.inputs[0]), requiredAttribute(node, 'axis', 'int')), 'float32');
  const channel = g.sub(labelsOf(g, node), requiredAttribute(node, 'start_index', 'int'));
  return countTrue(g, g.and(g.greaterOrEqual(channel, 0), g.less(channel, channels)));
}

function softmaxPositives(g: GraphBuilder, node: Node): Value {
  const labels = labelsOf(g, node);
  const counted = requiredAttribute(node, 'ignore_labels', 'ints').reduce(
    (mask, ignored) => g.and(mask, g.not(g.equal(labels, ignored))),
    g.greater(labels, requiredAttribute(node, 'neg_id', 'int')),
  );
  return countTrue(g, counted);
}

function customLoss(positives?: CountRule): CountRule {
  return (g, node, producers) => {
    const x = g.value(node.inputs[0]);
    const reduction = requiredAttribute(node, 'reduction', 'int');
    // Only ratios between ranks matter, so the size of x serves for the number of terms.
    if (reduction === Reduction.mean) return g.size(x);
    if (reduction === Reduction.batch && x.dims?.length !== 0) return g.dim(x, 0);
    return reduction === Reduction.valid ? positives?.(g, node, producers) : undefined;
  };
}

const onnxLoss: CountRule = (g, node) => {
  if (attribute(node, 'reduction', 'string', 'mean') !== 'mean') return undefined;
  const labels = labelsOf(g, node);
  const counted = g.not(g.equal(labels, attribute(node, 'ignore_index', 'int', -1)));
  if (!node.inputs[2]) return countTrue(g, counted);
  const weights = g.cast(g.value(node.inputs[2]), 'float32');
  // In units of the least weight, so that a rank with any weight at all counts at least 1.
  const least = g.reduce('ReduceMin', g.where(g.greater(weights, 0), weights, Infinity));
  const picked = g.gather(weights, g.cast(g.where(counted, labels, 0), 'int32'));
  return g.div(g.sum(g.where(counted, picked, 0)), least);
};

/** Knows `sum / max(count, 1)`, and a count that was fixed when the model was made. */
const division: CountRule = (g, { inputs: [, divisor] }, producers) => {
  if ((g.scalarOf(divisor) ?? 0) >= 1) return g.value(divisor);
  let node = producers.get(divisor);
  while (node?.opType === 'Cast') node = producers.get(node.inputs[0]);
  return node?.opType === 'Max' && g.scalarOf(node.inputs.at(-1)!) === 1
    ? g.value(node.inputs[0])
    : undefined;
};

const COUNT_RULES = new Map<string, CountRule>([
  [smoothL1Loss.key, customLoss()],
  [sigmoidFocalLoss.key, customLoss(sigmoidPositives)],
  [softmaxFocalLoss.key, customLoss(softmaxPositives)],
  ['SoftmaxCrossEntropyLoss', onnxLoss],
  ['NegativeLogLikelihoodLoss', onnxLoss],
  ['ReduceMean', (g, node) => g.size(g.value(node.inputs[0]))],
  ['Div', division],
]);

/** Where `node` divides a sum by `max(count, 1)`, that count as a float32 scalar. */
export function traceCount(g: GraphBuilder, node: Node, producers: Producers): Value | undefined {
  const count = COUNT_RULES.get(operatorKey(node))?.(g, node, producers);
  return count && g.reshape(g.cast(count, 'float32'), []);
}
