import { roiPool, syncBatchNorm } from '../../../../custom-ops/definitions/index.js';
import { nhwcConv, nhwcConvTranspose } from '../../../../custom-ops/definitions/step/products.js';
import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Node, Value } from '../../../../graph/model.js';
import { rule, type Rule } from '../../../../graph/rewrite/rule.js';
import { isStatic } from '../../../../graph/shapes/dims.js';
import { operatorKey } from '../../../../graph/shapes/rule.js';
import { differentiableInputs, downstreamOf } from '../../../autodiff/flow.js';
import { toChannelsFirst, toChannelsLast } from './layout.js';
import { windowArguments, type WindowArguments } from './window.js';

const MAXIMA = new Set([
  'GlobalMaxPool',
  'MaxPool',
  'MaxRoiPool',
  'ReduceMax',
  'ReduceMin',
  'TopK',
  roiPool.key,
]);
const KINKS = new Set(['Abs', 'Clip', 'Elu', 'LeakyRelu', 'Max', 'Min', 'PRelu', 'Relu', 'Selu']);
const NORMS = new Set([
  'BatchNormalization',
  'InstanceNormalization',
  'LayerNormalization',
  syncBatchNorm.key,
]);

/**
 * Winograd's method rounds differently at each place of a tile. On a flat background, that would decide which of
 * equal values wins a maximum, and on which side of a Relu a zero falls, unless a normalisation shifts it first.
 */
function tensorsWithTies(g: GraphBuilder): Set<string> {
  const [beforeMaxima, beforeKinks] = [new Set<string>(), new Set<string>()];
  for (const node of g.graph.nodes.toReversed()) {
    const key = operatorKey(node);
    const leadsTo = (tensors: Set<string>): boolean => node.outputs.some((name) => tensors.has(name));
    const inputs = differentiableInputs(g, node).filter(Boolean);
    if (MAXIMA.has(key) || leadsTo(beforeMaxima)) for (const name of inputs) beforeMaxima.add(name);
    if (KINKS.has(key) || (leadsTo(beforeKinks) && !NORMS.has(key)))
      for (const name of inputs) beforeKinks.add(name);
  }
  return new Set([...beforeMaxima, ...beforeKinks]);
}

/** The lengths of a ConvTranspose's result, where a Conv over them gives those of `x` again. */
function grownLengths(g: GraphBuilder, node: Node, x: Value, window: WindowArguments): Value[] | undefined {
  const { kernel_shape: kernel, strides, dilations, pads } = window;
  const extra = attribute(
    node,
    'output_padding',
    'ints',
    kernel.map(() => 0),
  );
  if (window.auto_pad || 'output_shape' in node.attributes || extra.some((pad, axis) => pad >= strides[axis]))
    return undefined;
  return kernel.map((size, axis) => {
    const excess =
      dilations[axis] * (size - 1) +
      1 -
      strides[axis] +
      extra[axis] -
      pads[axis] -
      pads[axis + kernel.length];
    return g.ints(g.add(g.mul(g.dim(x, axis + 2), strides[axis]), excess));
  });
}

/** Given the `trained` weights, it leaves the frozen layers before the first of those as they are. */
export function convolutions(
  forward: GraphBuilder,
  trained: readonly string[] | undefined,
  bfloat16: boolean,
): Rule {
  const varying = trained && downstreamOf(forward, trained);
  const tied = tensorsWithTies(forward);
  return rule('Conv ConvTranspose', ({ g, node, inputs: [x, w, bias] }) => {
    const { dims } = w;
    if (varying?.has(node.outputs[0]) === false || !isStatic(dims) || dims.includes(0)) return undefined;
    const window = windowArguments(node, x, dims.slice(2));
    if (!window) return undefined;
    const group = attribute(node, 'group', 'int', 1);
    const given = { ...window, group, bfloat16, winograd: !tied.has(node.outputs[0]) };
    const { name } = node;
    if (node.opType === 'Conv')
      return toChannelsFirst(g, nhwcConv.call(g, [toChannelsLast(g, x), w, bias], given, { name })[0]);
    const lengths = grownLengths(g, node, x, window);
    if (!lengths) return undefined;
    const shape = g.ints([g.dim(x, 0), ...lengths, dims[1] * group]);
    return toChannelsFirst(
      g,
      nhwcConvTranspose.call(g, [toChannelsLast(g, x), w, shape, bias], given, { name })[0],
    );
  });
}
