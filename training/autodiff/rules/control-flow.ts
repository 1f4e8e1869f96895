// A subgraph's inner tensors cannot be read from outside, so its gradient runs it again.
import { attribute, describeNode, requiredAttribute } from '../../../graph/attributes.js';
import { allNodes } from '../../../graph/edit.js';
import { quote } from '../../../graph/errors.js';
import type { Graph, Node, Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { inlineGraph } from '../../../graph/subgraphs.js';
import { embeddingBagGradient } from '../control-flow/embedding-bag.js';
import { backThroughTime, recordStates, type Recurrence } from '../control-flow/through-time.js';
import { NoGradient, type GradientContext, type GradientRule, type GradientRules } from '../rule.js';
import { axisOf, rankOf, reversed } from '../shaping.js';

function drawsAtRandom({ opType, inputs }: Node): boolean {
  return /^(Random|Bernoulli$|Multinomial$)/.test(opType) || (opType === 'Dropout' && !!inputs[2]);
}

function repeatable(node: Node, name: string): Graph {
  const graph = requiredAttribute(node, name, 'graph');
  const random = allNodes(graph.nodes).find(drawsAtRandom);
  if (!random) return graph;
  throw new NoGradient(
    `${describeNode(random)} would draw other numbers in the backward pass. Move it outside`,
  );
}

/** What the subgraphs read from outside, and needs a gradient. */
function sharedOf({ node, inputs, wants }: GradientContext): Value[] {
  return inputs.filter((_, i) => i >= node.inputs.length && wants[i]);
}

/** The gradients of the node's own inputs, then those of `sharedOf` in their places. */
function inPlace(
  context: GradientContext,
  own: readonly (Value | undefined)[],
  shared: readonly Value[],
): (Value | undefined)[] {
  const sources = sharedOf(context);
  return context.inputs.map((x, i) => (i < context.node.inputs.length ? own[i] : shared[sources.indexOf(x)]));
}

const branch: GradientRule = (context) => {
  const { g, node, inputs, dys, pullback } = context;
  const shared = sharedOf(context);
  const [then_branch, else_branch] = ['then_branch', 'else_branch'].map((name) =>
    g.subgraph([], (body) => pullback(body, shared, dys, () => inlineGraph(body, repeatable(node, name)))),
  );
  const options = { outputs: shared.length, types: shared };
  return inPlace(context, [], g.ops('If', [inputs[0]], { then_branch, else_branch }, options));
};

/** Runs a Loop again to count its steps, where a condition may end it early. */
function stepsOf({ g, node, inputs, outputs }: GradientContext, graph: Graph): Value {
  const [limit, condition, ...initial] = inputs.slice(0, node.inputs.length);
  const stack = outputs.slice(initial.length).find(Boolean);
  if (stack) return g.dim(stack, 0);
  const body = g.subgraph(graph.inputs, (inner, formals) => [
    ...inlineGraph(inner, graph, formals).slice(0, initial.length + 1),
    formals[0],
  ]);
  const times = g.ops('Loop', [limit, condition, ...initial], { body }, { outputs: initial.length + 1 });
  return g.ints([g.size(times[initial.length])]);
}

const loop: GradientRule = (context) => {
  const { g, node, inputs, dys } = context;
  const graph = repeatable(node, 'body');
  const initial = inputs.slice(2, node.inputs.length);
  const recurrence: Recurrence = {
    steps: stepsOf(context, graph),
    initial,
    sequences: [],
    step: (body, time, states) => {
      const results = inlineGraph(body, graph, [time, body.scalar(1, 'bool'), ...states]).slice(1);
      states.forEach((state, i) => checkSteady(state, results[i], graph.inputs[i + 2]));
      return results;
    },
  };
  const history = recordStates(g, recurrence);
  const found = backThroughTime(context, {
    ...recurrence,
    history,
    shared: sharedOf(context),
    arriving: dys,
  });
  return inPlace(context, [undefined, undefined, ...found.initial], found.shared);
};

function checkSteady(before: Value, after: Value, { name }: Value): void {
  const differs = before.dims?.some((size, axis) => {
    const next = after.dims?.[axis];
    return typeof size === 'number' && typeof next === 'number' && size !== next;
  });
  if (differs) throw new NoGradient(`${quote(name)} changes its shape between steps. Make it a scan output`);
}

const scan: GradientRule = (context) => {
  const { g, node, inputs, dys } = context;
  const graph = repeatable(node, 'body');
  const carried = node.inputs.length - requiredAttribute(node, 'num_scan_inputs', 'int');
  const layout = (side: string, i: number, x: Value): { perm: number[]; backwards: boolean } => {
    const axis = axisOf(x, attribute(node, `scan_${side}_axes`, 'ints')?.[i] ?? 0);
    const backwards = !!attribute(node, `scan_${side}_directions`, 'ints')?.[i];
    return { perm: [axis, ...range(0, rankOf(x)).toSpliced(axis, 1)], backwards };
  };
  const asStack = (side: string, i: number, x: Value): Value => {
    const { perm, backwards } = layout(side, i, x);
    return backwards ? reversed(g, g.transpose(x, perm), 0) : g.transpose(x, perm);
  };
  const sequences = inputs.slice(carried, node.inputs.length).map((x, i) => asStack('input', i, x));
  const recurrence: Recurrence = {
    steps: g.dim(sequences[0], 0),
    initial: inputs.slice(0, carried),
    sequences,
    step: (body, _, states, items) => inlineGraph(body, graph, [...states, ...items]),
  };
  const found = backThroughTime(context, {
    ...recurrence,
    history: recordStates(g, recurrence),
    shared: sharedOf(context),
    arriving: dys.map((dy, i) => (dy && i >= carried ? asStack('output', i - carried, dy) : dy)),
  });
  const restored = found.sequences.map((stack, i) => {
    const { perm, backwards } = layout('input', i, inputs[carried + i]);
    return g.transpose(
      backwards ? reversed(g, stack, 0) : stack,
      perm.map((_, axis) => perm.indexOf(axis)),
    );
  });
  return inPlace(context, [...found.initial, ...restored], found.shared);
};

export const controlFlowRules: GradientRules = {
  If: branch,
  Loop: (context) => embeddingBagGradient(context) ?? loop(context),
  Scan: scan,
};
