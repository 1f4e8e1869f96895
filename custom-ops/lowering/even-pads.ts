import { attribute, type AttributeInputs } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { rule, type Rule } from '../../graph/rewrite/rule.js';

/** What a ConvTranspose cuts from the two ends of each axis. A negative `after` adds, up to less than a stride. */
interface Trim {
  strides: readonly number[];
  before: readonly number[];
  after: readonly number[];
}

/**
 * A ConvTranspose with the same pad at both ends of each axis: onnxruntime's CUDA provider leaves any other to the
 * CPU. `output_padding` gives back what that cuts too much, and a Pad cuts the rest, which few layers need.
 */
export function evenConvTranspose(
  g: GraphBuilder,
  inputs: readonly Value[],
  { strides, before, after }: Trim,
  attributes: AttributeInputs,
): Value {
  const even = before.map((pad, axis) => Math.min(pad, after[axis] + strides[axis] - 1));
  const output_padding = even.map((pad, axis) => Math.max(pad - after[axis], 0));
  const y = g.op('ConvTranspose', inputs, {
    ...attributes,
    strides,
    pads: [...even, ...even],
    output_padding,
  });
  const rest = [before, after].flatMap((end) => [
    0,
    0,
    ...end.map((pad, axis) => Math.min(even[axis] - pad, 0)),
  ]);
  return rest.some(Boolean) ? g.op('Pad', [y, g.ints(rest)]) : y;
}

export const EVEN_PADS: Rule = rule('ConvTranspose', ({ g, node, inputs }) => {
  const pads = attribute(node, 'pads', 'ints', []);
  const [before, stated] = [pads.slice(0, pads.length / 2), pads.slice(pads.length / 2)];
  if (before.every((pad, axis) => pad === stated[axis]) || 'output_shape' in node.attributes)
    return undefined;
  const strides = attribute(node, 'strides', 'ints') ?? before.map(() => 1);
  const after = stated.map((pad, axis) => pad - (attribute(node, 'output_padding', 'ints')?.[axis] ?? 0));
  if (after.some((pad, axis) => pad <= -strides[axis])) return undefined;
  return evenConvTranspose(g, inputs, { strides, before, after }, node.attributes);
});
