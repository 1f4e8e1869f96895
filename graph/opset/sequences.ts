// We know only tensors. A sequence that a Loop fills, and that is then joined, is one in disguise.
import { attribute, describeNode, requiredAttribute } from '../attributes.js';
import { producersOf, prune, readsOf } from '../edit.js';
import { InputError } from '../errors.js';
import type { Graph, Node } from '../model.js';
import type { Match, Results } from '../rewrite/rule.js';
import { range } from '../shapes/dims.js';
import { positiveAxis } from '../shapes/rule.js';
import { inlineGraph } from '../subgraphs.js';
import { since, type Upgrade } from './versions.js';

const GIVES_SEQUENCE = /^(Sequence(Construct|Empty|Erase|Insert|Map)|SplitToSequence)$/;

/** The body with a state as its last scan output, if all that it does with the state is to append to it. */
function stackingBody(body: Graph, state: number): Graph | undefined {
  const sequence = body.inputs[state + 2].name;
  const insert = producersOf(body).get(body.outputs[state + 1].name);
  if (insert?.opType !== 'SequenceInsert' || insert.inputs[0] !== sequence || insert.inputs[2])
    return undefined;
  const item = { name: insert.inputs[1], type: body.outputs[state + 1].type };
  const stacking = {
    ...body,
    inputs: body.inputs.toSpliced(state + 2, 1),
    outputs: [...body.outputs.toSpliced(state + 1, 1), item],
  };
  prune(stacking);
  return stacking.nodes.flatMap(readsOf).includes(sequence) ? undefined : stacking;
}

function stackAppended({ g, node, inputs }: Match): Results | undefined {
  const source = (name: string): Node | undefined => g.producerOf(name);
  const state = node.inputs.slice(2).findIndex((name) => GIVES_SEQUENCE.test(source(name)?.opType ?? ''));
  if (state < 0) return undefined;
  const startsEmpty = source(node.inputs[state + 2])?.opType === 'SequenceEmpty';
  const body = startsEmpty && stackingBody(requiredAttribute(node, 'body', 'graph'), state);
  if (!body) throw new InputError(`${describeNode(node)} carries a sequence. Make it a scan output.`);
  const given = inputs.toSpliced(state + 2, 1);
  const typed = g.subgraph(body.inputs, (inner, formals) => inlineGraph(inner, body, formals));
  const results = g.ops('Loop', given, { body: typed }, { outputs: node.outputs.length });
  return results
    .slice(0, -1)
    .toSpliced(state, 0, g.op('SplitToSequence', results.slice(-1), { keepdims: 0 }));
}

function joinStack({ g, node, nodes: [, split] }: Match): Results | undefined {
  const stack = g.value(split.inputs[0]);
  const unstacks =
    !split.inputs[1] && !attribute(split, 'axis', 'int') && attribute(split, 'keepdims', 'int') === 0;
  if (!unstacks || !stack.dims) return undefined;
  const keepsAxis = attribute(node, 'new_axis', 'int');
  const rank = stack.dims.length;
  const axis = positiveAxis(node, requiredAttribute(node, 'axis', 'int'), keepsAxis ? rank : rank - 1);
  const moved = g.transpose(stack, range(1, rank).toSpliced(axis, 0, 0));
  if (keepsAxis) return moved;
  return g.reshape(moved, [
    g.shape(moved, 0, axis),
    g.mul(g.dim(moved, axis), g.dim(moved, axis + 1)),
    g.shape(moved, axis + 2),
  ]);
}

export const SEQUENCES: readonly Upgrade[] = [
  since(11, 'Loop', stackAppended),
  since(11, { op: 'ConcatFromSequence', inputs: ['SplitToSequence'] }, joinStack),
];
