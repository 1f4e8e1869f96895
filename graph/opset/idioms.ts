import { attribute, requiredAttribute } from '../attributes.js';
import type { GraphBuilder } from '../builder.js';
import { definedNames, renameTensors } from '../edit.js';
import type { Node, Value } from '../model.js';
import { range, sameDims } from '../shapes/dims.js';
import { since, tooNew, type Rewrite, type Source } from './rewrite.js';

/** Exporters branch on sizes that they could not infer, as in `squeeze`. Where we can, the branch taken is inlined. */
function decideBranch({ g, node, inputs, emit }: Source): void {
  const condition = g.contentsOf(inputs[0])?.[0];
  if (typeof condition !== 'number') return emit('If', inputs);
  const branch = requiredAttribute(node, condition ? 'then_branch' : 'else_branch', 'graph');
  // Other branches may use the same names.
  const locals = definedNames(branch).filter(Boolean);
  renameTensors(branch, new Map(locals.map((name) => [name, g.names.claim(name)])));
  for (const [name, tensor] of branch.initializers) g.initializer(name, tensor);
  for (const inner of branch.nodes) g.append(inner);
  branch.outputs.forEach(({ name }, i) =>
    g.op('Identity', [g.value(name)], {}, { outputs: [node.outputs[i]] }),
  );
}

/**
 * PyTorch lists pads in pairs from the last axis, and reorders them through a matrix, where inference loses their
 * values. This finds that chain, and reorders them with a Gather.
 */
function directPads(g: GraphBuilder, pads: Value): Value | undefined {
  const producer = (name: string | undefined, opType: string): Node | undefined => {
    const found = g.graph.nodes.findLast(({ outputs }) => outputs[0] === name);
    return found?.opType === opType ? found : undefined;
  };
  const flatten = producer(producer(pads.name, 'Cast')?.inputs[0] ?? pads.name, 'Reshape');
  const transpose = flatten && producer(flatten.inputs[0], 'Transpose');
  const reverse = transpose && producer(transpose.inputs[0], 'Slice');
  const pair = reverse && producer(reverse.inputs[0], 'Reshape');
  if (!pair) return undefined;
  const [pairs, reversed] = [pair, reverse].map(({ outputs }) => g.value(outputs[0]).dims);
  const [axes, steps] = [3, 4].map((i) => reverse.inputs[i] && g.contentsOf(g.value(reverse.inputs[i])));
  const [rank, width] = pairs ?? [];
  const list = g.value(pair.inputs[0]);
  const isReordering =
    sameDims(pairs, reversed) && `${axes};${steps};${attribute(transpose, 'perm', 'ints')}` === '0;-1;1,0';
  if (!isReordering || typeof rank !== 'number' || width !== 2 || list.dims?.length !== 1) return undefined;
  const order = [0, 1].flatMap((end) => range(0, rank).map((axis) => 2 * (rank - 1 - axis) + end));
  return g.ints(g.gather(g.cast(list, 'int64'), g.ints(order)));
}

function withDirectPads(source: Source): void {
  const { g, node, inputs, emit } = source;
  if (attribute(node, 'mode', 'string') === 'wrap') tooNew(source);
  const pads = inputs[1] && !g.contentsOf(inputs[1]) ? directPads(g, inputs[1]) : undefined;
  emit('Pad', pads ? inputs.with(1, pads) : inputs);
}

/** Plainer forms of what exporters write, so that sizes stay known. */
export const IDIOMS: readonly Rewrite[] = [since(1, 'If', decideBranch), since(11, 'Pad', withDirectPads)];
