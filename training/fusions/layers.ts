import { conv2d } from '../../custom-ops/definitions/convolution.js';
import { maxPool2d } from '../../custom-ops/definitions/max-pool.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Node, Value } from '../../graph/model.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { tensorOf } from '../../graph/tensor.js';
import { maxPoolArguments, planConvolution } from './windows.js';

/** An initializer, since it must come before the node that reads it. */
function zeroBias(g: GraphBuilder, w: Value): Value {
  const filters = w.dims![0] as number;
  return g.initializer(
    g.names.claim('zero_bias'),
    tensorOf('float32', [filters], new Array(filters).fill(0)),
  );
}

/** Adds one node that gives the same result as `node`, where we have a faster one. */
function addTwin(g: GraphBuilder, node: Node, varying: ReadonlySet<string>): Value[] | undefined {
  const key = operatorKey(node);
  if (key !== 'Conv' && key !== 'MaxPool') return undefined;
  const [x, w, bias] = node.inputs.filter(Boolean).map((name) => g.value(name));
  if (key === 'MaxPool') {
    const attributes = varying.has(x.name) ? maxPoolArguments(node, x) : undefined;
    return attributes && maxPool2d.call(g, [x], attributes);
  }
  const plan = varying.has(w.name) ? planConvolution(node, x, w) : undefined;
  return plan?.forward ? conv2d.call(g, [x, w, bias ?? zeroBias(g, w)], plan.attributes) : undefined;
}

/**
 * Puts our ops in the place of forward convolutions and max pools. `varying` holds the forward tensors that
 * training changes: the other layers stay, since onnxruntime repacks and fuses constant weights ahead of time.
 */
export function replaceLayers(g: GraphBuilder, varying: ReadonlySet<string>): void {
  const { nodes, valueInfo } = g.graph;
  for (const [index, node] of [...nodes].entries()) {
    if (!varying.has(node.outputs[0]) || !addTwin(g, node, varying)) continue;
    nodes[index] = { ...nodes.pop()!, name: node.name, outputs: [node.outputs[0]] };
    valueInfo.push({ ...valueInfo.pop()!, name: node.outputs[0] });
  }
}
