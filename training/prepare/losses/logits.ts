import { attribute, describeNode } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { InputError } from '../../../graph/errors.js';
import type { Node, Value } from '../../../graph/model.js';
import { VIEWS } from '../tracing.js';

const KEEPS_AXES = ['Identity', 'Cast'];

function checkAxis(softmax: Node, rank: number | undefined, axis: number): void {
  const own = attribute(softmax, 'axis', 'int', -1);
  if (rank === undefined || (own - axis) % rank === 0) return;
  throw new InputError(
    `The loss takes the classes on axis ${axis}, and the ${describeNode(softmax)} before it has them on axis ${own}. ` +
      `Set loss.axis, or name other scores in loss.input.`,
  );
}

/**
 * Where `prediction` is the result of `activation`, perhaps rearranged: the same without the activation, which the
 * loss applies itself. `axis` is the loss's class axis.
 */
export function traceLogits(
  g: GraphBuilder,
  prediction: Value,
  activation: string,
  axis?: number,
): Value | undefined {
  const node = g.producerOf(prediction.name);
  if (!node || node.domain) return undefined;
  const { opType, attributes } = node;
  const inputs = node.inputs.map((name) => (name ? g.value(name) : undefined));
  if (opType === activation) {
    if (opType === 'Softmax' && axis !== undefined) checkAxis(node, prediction.dims?.length, axis);
    return inputs[0];
  }
  if (KEEPS_AXES.includes(opType)) return traceLogits(g, inputs[0]!, activation, axis);
  if (opType !== 'Concat' && !VIEWS.includes(opType)) return undefined;
  const parts = inputs
    .slice(0, opType === 'Concat' ? undefined : 1)
    .map((part) => traceLogits(g, part!, activation));
  return parts.every(Boolean)
    ? g.op(opType, [...parts, ...inputs.slice(parts.length)], attributes)
    : undefined;
}
