// Trades a little time for memory: where a large tensor follows cheaply from others that the backward pass reads
// anyway, that pass computes it again.
import { elementwise, permute } from '../../../custom-ops/definitions/step/elementwise.js';
import { layerNorm } from '../../../custom-ops/definitions/step/normalization.js';
import { matrixProduct } from '../../../custom-ops/definitions/step/products.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { traceBack } from '../../../graph/edit.js';
import type { Node, Value } from '../../../graph/model.js';
import { ANY } from '../../../graph/rewrite/pattern.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { sameDims } from '../../../graph/shapes/dims.js';
import { operatorKey } from '../../../graph/shapes/rule.js';

const LONGEST_CHAIN = 4;

/** The one large tensor from which a node makes its result in a single pass, if there is one. */
function soleSource(g: GraphBuilder, node: Node): string | undefined {
  const key = operatorKey(node);
  if (key === 'Softmax' || key === layerNorm.key || key === permute.key) return node.inputs[0];
  if (key !== elementwise.key) return undefined;
  const streams = node.inputs.filter((name) => sameDims(g.value(name).dims, g.value(node.outputs[0]).dims));
  return streams.length === 1 ? streams[0] : undefined;
}

/** The scores of attention cost more than a pass, but they grow with the square of the length. */
function isAttention(g: GraphBuilder, product: Node, after: readonly Node[]): boolean {
  const isBatched = operatorKey(product) === matrixProduct.key && g.value(product.inputs[1]).dims!.length > 2;
  return isBatched && after.some(({ opType }) => opType === 'Softmax');
}

/** By their results: the nodes that lead from one kept tensor to another, as in a GELU or a layer norm. */
function cheapNodes(g: GraphBuilder, forward: readonly Node[], kept: ReadonlySet<string>): Map<string, Node> {
  const cheap = new Map<string, Node>();
  const chainTo = (node: Node | undefined, after: readonly Node[]): Node[] => {
    if (!node || after.length === LONGEST_CHAIN) return [];
    if (isAttention(g, node, after)) return [node, ...after];
    const source = soleSource(g, node);
    // onnxruntime would merge a standard node with its twin, if both read the same tensor.
    if (!source || cheap.has(source) || (kept.has(source) && !node.domain)) return [];
    return kept.has(source) ? [node, ...after] : chainTo(g.producerOf(source), [node, ...after]);
  };
  for (const node of forward) {
    const [name] = node.outputs;
    if (name && kept.has(name)) for (const link of chainTo(node, [])) cheap.set(link.outputs[0], link);
  }
  return cheap;
}

/** `results` names the tensors of the forward pass. */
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
