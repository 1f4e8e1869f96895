import { CUSTOM_SHAPES, dropBlock2d } from '../../custom-ops/definitions/index.js';
import { dropout, trainingBatchNorm, type BatchStatisticsOptions } from '../../custom-ops/layers/blocks.js';
import { attribute, describeNode } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { producersOf, readsOf } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import { nextName } from '../../graph/metadata/training-info.js';
import type { Graph, Node, Value } from '../../graph/model.js';
import { rewrite } from '../../graph/rewrite/rewrite.js';
import { rule } from '../../graph/rewrite/rule.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { toNumbers } from '../../graph/tensor/tensor.js';

// ONNX's own Dropout and BatchNormalization in training become our ops, which can be replayed and synchronised.

export function usesBatchStatistics(node: Node): boolean {
  return operatorKey(node) === 'BatchNormalization' && attribute(node, 'training_mode', 'int', 0) !== 0;
}

function traceWeight(graph: Graph, producers: ReadonlyMap<string, Node>, node: Node, input: number): string {
  let name = node.inputs[input];
  while (['Cast', 'Identity'].includes(producers.get(name)?.opType ?? ''))
    name = producers.get(name)!.inputs[0];
  if (graph.initializers.has(name)) return name;
  throw new InputError(
    `${describeNode(node)} cannot keep running statistics: ${quote(name)} is not a stored weight.`,
  );
}

/** Replaces the chosen BatchNormalization nodes, and gives each of their statistics the output `NAME_next`. */
export function trainBatchNorms(
  graph: Graph,
  chosen: (node: Node) => boolean,
  group: Pick<BatchStatisticsOptions, 'synchronize' | 'ranks'> = {},
): void {
  const producers = producersOf(graph);
  const nodes = graph.nodes.filter((node) => operatorKey(node) === 'BatchNormalization' && chosen(node));
  const statistics = new Map(
    nodes.map((node) => [node, [3, 4].map((input) => traceWeight(graph, producers, node, input))]),
  );
  const lastUser = new Map(
    [...statistics].flatMap(([node, names]) => names.map((name) => [name, node] as const)),
  );
  // A layer that is applied twice updates its statistics twice.
  const latest = new Map<string, Value>();

  const train = rule('BatchNormalization', ({ g, node }) => {
    const names = statistics.get(node);
    if (!names) return undefined;
    const [x, ...affine] = node.inputs.slice(0, 3).map((name) => g.value(name));
    const running = names.map((name) => latest.get(name) ?? g.value(name));
    const [scale, bias, mean, variance] = [...affine, ...running].map((value) => g.cast(value, 'float32'));
    const [y, ...next] = trainingBatchNorm(
      g,
      x,
      { scale, bias, mean, variance },
      {
        axis: 1,
        epsilon: attribute(node, 'epsilon', 'float', 1e-5),
        momentum: attribute(node, 'momentum', 'float', 0.9),
        ...group,
      },
    );
    const updated = names.map((name, index) => {
      const value = g.cast(next[index], g.value(name).type);
      latest.set(name, value);
      if (lastUser.get(name) === node) publishNext(g, name, value, node);
      return value;
    });
    return [y, ...updated];
  });
  rewrite(graph, [train], { shapes: CUSTOM_SHAPES });
}

function publishNext(g: GraphBuilder, statistic: string, value: Value, node: Node): void {
  const name = nextName(statistic);
  if (!node.outputs.includes(name)) g.output(value, name);
  else if (!g.graph.outputs.some((output) => output.name === name)) g.graph.outputs.push({ ...value, name });
}

function isSwitchedOn(g: GraphBuilder, node: Node): boolean {
  if (!node.inputs[2]) return false;
  const mode = g.constantOf(g.value(node.inputs[2]));
  // A mode that is decided at run time is on while training.
  return !mode || toNumbers(mode)[0] !== 0;
}

export function trainDropouts(graph: Graph, force: boolean): void {
  const streams = graph.nodes.map((node) =>
    operatorKey(node) === dropBlock2d.key ? attribute(node, 'stream', 'int', 0) : 0,
  );
  let stream = streams.reduce((a, b) => Math.max(a, b), 0);
  const read = new Set([...graph.nodes.flatMap(readsOf), ...graph.outputs.map(({ name }) => name)]);
  const train = rule('Dropout', ({ g, node, inputs, emit }) => {
    if (!force && !isSwitchedOn(g, node)) return undefined;
    // Our op gives no mask. Such a node is seeded with ONNX's other random ones.
    if (read.has(node.outputs[1])) return emit('Dropout', [inputs[0], inputs[1], g.scalar(1, 'bool')]);
    const keepProbability = node.inputs[1] ? g.sub(1, g.cast(g.value(node.inputs[1]), 'float32')) : 0.5;
    return [dropout(g, g.value(node.inputs[0]), { keepProbability, stream: ++stream })];
  });
  rewrite(graph, [train], { shapes: CUSTOM_SHAPES });
}
