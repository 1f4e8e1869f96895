import {
  attachFunctions,
  builderFor,
  CUSTOM_SHAPES,
  dropBlock2d,
  syncBatchNorm,
} from '../../custom-ops/definitions/index.js';
import { storedBatchNorm } from '../../custom-ops/layers/blocks.js';
import { requiredAttribute } from '../../graph/attributes.js';
import { copyModel, producersOf, prune } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import { ALWAYS_TRAIN, readTrainingInfo, recordTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import { rewrite } from '../../graph/rewrite/rewrite.js';
import { rule, type Match, type Results, type Rule } from '../../graph/rewrite/rule.js';
import { sameDims } from '../../graph/shapes/dims.js';
import { maskRules } from './random/masks.js';
import { unshareSubgraphs } from './subgraphs.js';

function storedStatistics({ g, node, inputs, emit }: Match): Results {
  // One rank may evaluate while the others do not.
  if (node.doc === ALWAYS_TRAIN) return emit(node.opType, inputs, { synchronize: false });
  const [x, scale, bias, mean, variance] = inputs;
  const options = {
    axis: requiredAttribute(node, 'axis', 'int'),
    epsilon: requiredAttribute(node, 'epsilon', 'float'),
  };
  return [storedBatchNorm(g, x, { scale, bias, mean, variance }, options), mean, variance];
}

const TEST_PHASE: readonly Rule[] = [
  rule(syncBatchNorm.key, storedStatistics),
  rule(dropBlock2d.key, ({ node, inputs: [x] }) => (node.doc === ALWAYS_TRAIN ? undefined : x)),
  // Dropout lays its input out as one row and back. Without the drop, that is the input again.
  rule({ op: 'Reshape', inputs: ['Reshape'] }, ({ g, nodes: [, row], inputs: [, shape] }) => {
    const x = g.value(row.inputs[0]);
    return sameDims(x.dims, g.contentsOf(shape)) ? x : undefined;
  }),
];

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

  unshareSubgraphs(graph);
  rewrite(graph, [...TEST_PHASE, ...maskRules(graph)], { shapes: CUSTOM_SHAPES, subgraphs: true });
  prune(graph, { inputs: true });
  trimTrainingInfo(model);
  return attachFunctions(model);
}
