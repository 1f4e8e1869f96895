import { readsOf } from '../../graph/edit.js';
import { STOP_GRADIENT } from '../../graph/metadata/training-info.js';
import type { Node } from '../../graph/model.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../graph/typed-graph.js';

function leading(count: number, keys: string): [string, number][] {
  return keys.split(/\s+/).map((key) => [key, count]);
}

/** How many leading inputs carry a gradient, where the rest are settings, labels, boxes or running statistics. */
const DIFFERENTIABLE_INPUTS = new Map([
  ...leading(
    0,
    `Bernoulli Ceil DequantizeLinear DynamicQuantizeLinear EyeLike Floor Hardmax OneHot RandomNormalLike
     RandomUniformLike Round Sign`,
  ),
  ...leading(
    1,
    `CastLike Dropout MaxRoiPool NegativeLogLikelihoodLoss Resize RoiAlign SoftmaxCrossEntropyLoss
     ai.dragon::CTCLoss ai.dragon::DropBlock2d ai.dragon::SigmoidFocalLoss ai.dragon::SoftmaxFocalLoss`,
  ),
  ...leading(2, 'ai.dragon::SmoothL1Loss'),
  ...leading(3, 'BatchNormalization ai.dragon::SyncBatchNorm'),
]);

/** The QuantizeLinear whose integers a DequantizeLinear reads. PyTorch narrows their range with a Clip. */
export function quantizerOf(g: TypedGraph, node: Node): Node | undefined {
  const producer = g.producerOf(node.inputs[0]);
  if (producer?.opType === 'Clip' || producer?.opType === 'Identity') return quantizerOf(g, producer);
  return producer?.opType === 'QuantizeLinear' ? producer : undefined;
}

/** What a node depends on without listing it: what its subgraphs capture, or the tensor that was quantised. */
export function implicitInputs(g: TypedGraph, node: Node): string[] {
  if (node.opType === 'DequantizeLinear') return quantizerOf(g, node)?.inputs.slice(0, 1) ?? [];
  return [...new Set(readsOf({ ...node, inputs: [] }))];
}

/** The tensors to which a node hands a gradient back, by input position. A blank takes none. */
export function differentiableInputs(g: TypedGraph, node: Node): string[] {
  if (node.doc === STOP_GRADIENT) return [];
  const count = DIFFERENTIABLE_INPUTS.get(operatorKey(node)) ?? Infinity;
  const own = node.inputs.map((name, i) => (i < count ? name : ''));
  return [...own, ...implicitInputs(g, node)].map((name) =>
    name && isFloat(g.value(name).type) ? name : '',
  );
}

/** `sources`, and every tensor that varies smoothly with them. */
export function downstreamOf(
  g: TypedGraph,
  sources: Iterable<string>,
  nodes: readonly Node[] = g.graph.nodes,
): Set<string> {
  const reached = new Set(sources);
  for (const node of nodes) {
    if (!differentiableInputs(g, node).some((name) => reached.has(name))) continue;
    for (const name of node.outputs) if (name) reached.add(name);
  }
  return reached;
}

/** `losses`, and every tensor that their gradients reach. */
export function upstreamOf(g: TypedGraph, losses: Iterable<string>): Set<string> {
  const reached = new Set(losses);
  for (const node of g.graph.nodes.toReversed()) {
    if (!node.outputs.some((name) => reached.has(name))) continue;
    for (const name of differentiableInputs(g, node)) if (name) reached.add(name);
  }
  return reached;
}
