// Trades a little time for memory: where a large tensor follows cheaply from others that the backward pass reads
// anyway, that pass computes it again.
import { elementwise } from '../../../custom-ops/definitions/step/elementwise.js';
import { matrixProduct } from '../../../custom-ops/definitions/step/products.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { traceBack } from '../../../graph/edit.js';
import type { Node, Value } from '../../../graph/model.js';
import { ANY } from '../../../graph/rewrite/pattern.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { sameDims } from '../../../graph/shapes/dims.js';
import { operatorKey } from '../../../graph/shapes/rule.js';

/** The results of elementwise chains on one kept tensor, such as a GELU, and the probabilities of attention. */
function cheapNodes(g: GraphBuilder, forward: readonly Node[], kept: ReadonlySet<string>): Map<string, Node> {
  const cheap = new Map<string, Node>();
  for (const node of forward) {
    if (!node.outputs[0] || !kept.has(node.outputs[0])) continue;
    const y = g.value(node.outputs[0]);
    if (!y.dims || y.dims.length < 3) continue;
    if (operatorKey(node) === elementwise.key) {
      const streams = node.inputs.filter((name) => sameDims(g.value(name).dims, y.dims));
      if (streams.length === 1 && kept.has(streams[0]) && !cheap.has(streams[0])) cheap.set(y.name, node);
    } else if (node.opType === 'Softmax') {
      const chain = [node];
      for (
        let before = g.producerOf(node.inputs[0]);
        before && !kept.has(before.outputs[0]);
        before = g.producerOf(before.inputs[0])
      ) {
        chain.push(before);
        if (operatorKey(before) !== elementwise.key) break;
      }
      const scores = chain.at(-1)!;
      const isAttention =
        operatorKey(scores) === matrixProduct.key && g.value(scores.inputs[1]).dims!.length > 2;
      if (isAttention) for (const link of chain) cheap.set(link.outputs[0], link);
    }
  }
  return cheap;
}

/** `results` names the tensors of the forward pass. onnxruntime does not merge the twins, whose ops it does not know. */
export function recomputation(step: GraphBuilder, results: readonly string[]): Rule {
  const forward = traceBack(step.graph, results).nodes;
  const isForward = new Set(forward);
  const kept = new Set(step.graph.nodes.flatMap((node) => (isForward.has(node) ? [] : node.inputs)));
  const cheap = cheapNodes(step, forward, kept);
  const twins = new Map<string, Value>();

  function again(g: GraphBuilder, name: string): Value | undefined {
    const node = cheap.get(name);
    if (!node) return name ? g.value(name) : undefined;
    if (!twins.has(name)) {
      const inputs = node.inputs.map((input) => again(g, input));
      twins.set(
        name,
        g.op(node.opType, inputs, node.attributes, { domain: node.domain, name: `${node.name}/again` }),
      );
    }
    return twins.get(name);
  }

  return rule(ANY, ({ g, node, emit }) =>
    isForward.has(node) || !node.inputs.some((name) => cheap.has(name))
      ? undefined
      : emit(
          node.opType,
          node.inputs.map((name) => again(g, name)),
        ),
  );
}
