import {
  attachFunctions,
  builderFor,
  dropBlock2d,
  syncBatchNorm,
} from '../../custom-ops/definitions/index.js';
import { storedBatchNorm } from '../../custom-ops/layers/blocks.js';
import { requiredAttribute, toAttributes } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { producersOf, prune } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import type { Model, Node, Value } from '../../graph/model.js';
import { sameDims } from '../../graph/shapes/dims.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { ALWAYS_TRAIN, readTrainingInfo, recordTrainingInfo } from '../../graph/training-info.js';
import { copyModel, rewriteNodes } from '../rewrite.js';

function drops(node: Node): boolean {
  return operatorKey(node) === dropBlock2d.key && node.doc !== ALWAYS_TRAIN;
}

function withStoredStatistics(g: GraphBuilder, node: Node): Value[] {
  const [x, scale, bias, mean, variance] = node.inputs.slice(0, 5).map((name) => g.value(name));
  const options = {
    axis: requiredAttribute(node, 'axis', 'int'),
    epsilon: requiredAttribute(node, 'epsilon', 'float'),
  };
  return [storedBatchNorm(g, x, { scale, bias, mean, variance }, options), mean, variance];
}

/** Dropout lays its input out as one row and back. Without the drop, that is the input again. */
function dropoutInput(g: GraphBuilder, node: Node, producers: ReadonlyMap<string, Node>): Value | undefined {
  const drop = producers.get(node.inputs[0]);
  const row = node.opType === 'Reshape' && drop && drops(drop) ? producers.get(drop.inputs[0]) : undefined;
  if (row?.opType !== 'Reshape') return undefined;
  const x = g.value(row.inputs[0]);
  return sameDims(x.dims, g.contentsOf(g.value(node.inputs[1]))) ? x : undefined;
}

/** So that the file does not name tensors that it no longer has. */
function trimTrainingInfo(model: Model): void {
  const info = readTrainingInfo(model);
  if (!info) return;
  const computed = producersOf(model.graph);
  recordTrainingInfo(model, {
    losses: info.losses.filter(({ name }) => computed.has(name)),
    parameters: info.parameters.filter(({ name }) => model.graph.initializers.has(name)),
  });
}

/** A copy of a train-phase model that computes `outputs` with plain nodes, which onnxruntime can fuse. */
export function testPhaseModel(trained: Model, outputs: readonly string[]): Model {
  if (outputs.length === 0) throw new InputError('Name at least one output.');
  const model = copyModel(trained);
  const { graph } = model;
  const typed = builderFor(graph);
  graph.outputs = [];
  for (const name of new Set(outputs)) typed.output(typed.value(name));

  const producers = producersOf(graph);
  rewriteNodes(graph, (g, node) => {
    if (drops(node)) return [g.value(node.inputs[0])];
    if (operatorKey(node) === syncBatchNorm.key) {
      if (node.doc !== ALWAYS_TRAIN) return withStoredStatistics(g, node);
      // One rank may evaluate while the others do not.
      node.attributes = { ...node.attributes, ...toAttributes({ synchronize: false }) };
    }
    const x = dropoutInput(g, node, producers);
    return x && [x];
  });
  prune(graph, { inputs: true });
  trimTrainingInfo(model);
  return attachFunctions(model);
}
