import { attribute, requiredAttribute } from '../attributes.js';
import type { Value } from '../model.js';
import type { Pattern } from '../rewrite/pattern.js';
import type { Match, Results } from '../rewrite/rule.js';
import { range, sameDims } from '../shapes/dims.js';
import { inlineGraph } from '../subgraphs.js';
import { since, type Upgrade } from './versions.js';

/** Exporters branch on sizes that they could not infer, as in `squeeze`. Where we can, the branch taken is inlined. */
function decideBranch({ g, node, inputs }: Match): Results | undefined {
  const condition = g.contentsOf(inputs[0])?.[0];
  if (typeof condition !== 'number') return undefined;
  return inlineGraph(g, requiredAttribute(node, condition ? 'then_branch' : 'else_branch', 'graph'));
}

/** onnxruntime runs recurrent layers only with time as the first axis. */
function timeFirst({ g, node, inputs }: Match): Results | undefined {
  if (!attribute(node, 'layout', 'int')) return undefined;
  const swapped = (x: Value): Value => g.transpose(x, [1, 0, 2]);
  // The sequence, and the initial states.
  const given = inputs.map((input, i) => (input && [0, 5, 6].includes(i) ? swapped(input) : input));
  const [all, ...last] = g.ops(
    node.opType,
    given,
    { ...node.attributes, layout: undefined },
    { outputs: node.outputs.length },
  );
  return [g.transpose(all, [2, 0, 1, 3]), ...last.map(swapped)];
}

/** PyTorch lists pads in pairs from the last axis, and reorders them through a matrix, where inference loses them. */
const REORDERED_PADS: Pattern = {
  op: 'Reshape',
  inputs: [{ op: 'Transpose', inputs: [{ op: 'Slice', inputs: ['Reshape'] }] }],
};

function reorderByGather({ g, nodes, inputs, emit }: Match): Results | undefined {
  if (g.contentsOf(inputs[1])) return undefined;
  const [transpose, reverse, pair] = nodes.slice(-3);
  const [pairs, reversed] = [pair, reverse].map(({ outputs }) => g.value(outputs[0]).dims);
  const [axes, steps] = [3, 4].map((i) => reverse.inputs[i] && g.contentsOf(g.value(reverse.inputs[i])));
  const [rank, width] = pairs ?? [];
  const list = g.value(pair.inputs[0]);
  const isReordering =
    sameDims(pairs, reversed) && `${axes};${steps};${attribute(transpose, 'perm', 'ints')}` === '0;-1;1,0';
  if (!isReordering || typeof rank !== 'number' || width !== 2 || list.dims?.length !== 1) return undefined;
  const order = [0, 1].flatMap((end) => range(0, rank).map((axis) => 2 * (rank - 1 - axis) + end));
  return emit('Pad', inputs.with(1, g.ints(g.gather(g.cast(list, 'int64'), g.ints(order)))));
}

/** Plainer forms of what exporters write, so that sizes stay known. */
export const IDIOMS: readonly Upgrade[] = [
  since(1, 'If', decideBranch),
  since(14, 'GRU LSTM RNN', timeFirst),
  since(11, { op: 'Pad', inputs: [undefined, REORDERED_PADS] }, reorderByGather),
  since(11, { op: 'Pad', inputs: [undefined, { op: 'Cast', inputs: [REORDERED_PADS] }] }, reorderByGather),
];
