// ONNX's random operators become functions of `random_state`, so that a seed fixes them and a run can be resumed.
import { builderFor, CUSTOM_SHAPES } from '../../../custom-ops/definitions/index.js';
import { drawnType } from '../../../custom-ops/definitions/random.js';
import { randomStateOf } from '../../../custom-ops/layers/blocks.js';
import { multinomial, standardNormal, uniform } from '../../../custom-ops/layers/random.js';
import { attribute, describeNode, requiredAttribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { subgraphsOf } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import type { Graph, Node, Value } from '../../../graph/model.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import { rule, type Match } from '../../../graph/rewrite/rule.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { unshareSubgraphs } from '../subgraphs.js';
import { isSwitchableDropout } from './masks.js';

/** Above the streams of dropout and of converted operators, which count from 0. */
const FIRST_STREAM = 2 ** 30;
/** A prime, so that no two nodes meet in any iterations of a loop. */
const ITERATION_STRIDE = 1_000_003;

type Draw = (match: Match, stream: Value) => Value;

function shapeOf({ g, node, inputs }: Match): Value {
  return inputs[0] ? g.shape(inputs[0]) : g.ints(requiredAttribute(node, 'shape', 'ints'));
}

const drawUniform: Draw = (match, stream) => {
  const { g, node } = match;
  const [low, high] = [attribute(node, 'low', 'float', 0), attribute(node, 'high', 'float', 1)];
  return g.add(g.mul(uniform(g, stream, shapeOf(match)), high - low), low);
};

const drawNormal: Draw = (match, stream) => {
  const { g, node } = match;
  const scaled = g.mul(standardNormal(g, stream, shapeOf(match)), attribute(node, 'scale', 'float', 1));
  return g.add(scaled, attribute(node, 'mean', 'float', 0));
};

const DRAWS = new Map<string, Draw>([
  ['RandomUniform', drawUniform],
  ['RandomUniformLike', drawUniform],
  ['RandomNormal', drawNormal],
  ['RandomNormalLike', drawNormal],
  ['Bernoulli', ({ g, inputs: [p] }, stream) => g.less(uniform(g, stream, g.shape(p)), g.cast(p, 'float32'))],
  [
    'Multinomial',
    ({ g, node, inputs: [x] }, stream) => multinomial(g, stream, x, attribute(node, 'sample_size', 'int', 1)),
  ],
]);

/** A Dropout that did not become our op: it stands in a subgraph, or its mask is used. */
function dropout({ g, inputs: [x, ratio, mode] }: Match, stream: Value): Value[] | undefined {
  if (g.scalarOf(mode.name) === 0) return undefined;
  const keep = ratio ? g.sub(1, g.cast(ratio, 'float32')) : g.scalar(0.5);
  const mask = g.less(uniform(g, stream, g.shape(x)), keep);
  return [g.mul(x, g.cast(g.div(g.cast(mask, 'float32'), keep), x.type)), mask];
}

/** Each random node, with the loops around it. */
function findDraws(graph: Graph, loops: readonly Node[] = []): [Node, readonly Node[]][] {
  return graph.nodes.flatMap((node): [Node, readonly Node[]][] => {
    if (DRAWS.has(operatorKey(node)) || isSwitchableDropout(node)) return [[node, loops]];
    return subgraphsOf(node).flatMap((body) =>
      findDraws(body, node.opType === 'If' ? loops : [...loops, node]),
    );
  });
}

function iterationOf(g: GraphBuilder, loop: Node, draw: Node): Value {
  if (loop.opType === 'Loop') return g.reshape(g.value(subgraphsOf(loop)[0].inputs[0].name), []);
  throw new InputError(
    `${describeNode(draw)} cannot be seeded inside ${describeNode(loop)}, which does not count its iterations. ` +
      'Draw the numbers outside it, or use a Loop.',
  );
}

/** Edits `graph`, and none of the subgraphs that it may share with a copy. */
export function seedRandomNodes(graph: Graph): void {
  if (findDraws(graph).length === 0) return;
  unshareSubgraphs(graph);
  randomStateOf(builderFor(graph));
  const draws = new Map(findDraws(graph).map(([node, loops], index) => [node, { loops, index }]));
  const seeded = rule([...DRAWS.keys(), 'Dropout'].join(' '), (match) => {
    const { g, node, inputs } = match;
    if (!draws.has(node)) return undefined;
    const { loops, index } = draws.get(node)!;
    const stream = loops.reduce(
      (outer, loop, depth) =>
        g.add(outer, g.mul(iterationOf(g, loop, node), ITERATION_STRIDE ** (depth + 1) % 2 ** 31)),
      g.scalar(FIRST_STREAM + index, 'int64'),
    );
    if (node.opType === 'Dropout') return dropout(match, stream);
    return g.cast(DRAWS.get(node.opType)!(match, stream), drawnType(node, inputs[0]));
  });
  rewrite(graph, [seeded], { shapes: CUSTOM_SHAPES, subgraphs: true });
}
