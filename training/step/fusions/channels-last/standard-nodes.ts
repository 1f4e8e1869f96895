// Standard nodes that work in either layout, once their axes are renumbered.
import { attribute, requiredAttribute, type AttributeInputs } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { rule, type Match, type Rule } from '../../../../graph/rewrite/rule.js';
import { isStatic, range } from '../../../../graph/shapes/dims.js';
import { placesOfAxes } from '../../../../graph/transposes.js';
import { toChannelsFirst, toChannelsLast, wasMadeChannelsFirst } from './layout.js';

const ELEMENTWISE = [
  'Abs Add And Cast Celu Clip Div Elu Equal Erf Exp Greater GreaterOrEqual HardSigmoid HardSwish Identity LeakyRelu',
  'Less LessOrEqual Log Max Mean Min Mish Mul Neg Not Or Pow PRelu Reciprocal Relu Selu Sigmoid Softplus Softsign',
  'Sqrt Sub Sum Tanh Where',
].join(' ');

/** The rank of the inputs that have come with their channels last, if some have and no other is higher. */
function sharedRank({ g, inputs }: Match): number | undefined {
  const rank = inputs.find((x) => wasMadeChannelsFirst(g, x))?.dims!.length;
  return rank && inputs.every((x) => !x || (x.dims && x.dims.length <= rank)) ? rank : undefined;
}

/** A rule that gets the place of each axis, which may be counted from the end, once the channels are last. */
function renumbering(
  operators: string,
  build: (match: Match, place: (axis: number) => number, rank: number) => Value[] | undefined,
): Rule {
  return rule(operators, (match) => {
    const rank = sharedRank(match);
    return rank ? build(match, (axis) => placesOfAxes(rank).at(axis) ?? axis, rank) : undefined;
  });
}

/** The same node on other inputs. */
function again(
  { g, node }: Match,
  inputs: readonly (Value | undefined)[],
  changes: AttributeInputs = {},
): Value[] {
  const options = { name: node.name, doc: node.doc, outputs: node.outputs.length };
  return g
    .ops(node.opType, inputs, { ...node.attributes, ...changes }, options)
    .map((y) => toChannelsFirst(g, y));
}

function broadcastLast(g: GraphBuilder, x: Value, rank: number): Value {
  if (x.dims!.every((size) => size === 1) && x.dims!.length < rank) return x;
  return toChannelsLast(g, x.dims!.length < rank ? g.unsqueeze(x, range(0, rank - x.dims!.length)) : x);
}

function reduceLast(g: GraphBuilder, opType: string, x: Value, places: readonly number[]): Value {
  return toChannelsFirst(g, g.reduce(opType, toChannelsLast(g, x), places, true));
}

export const STANDARD_NODES: readonly Rule[] = [
  renumbering(ELEMENTWISE, (match, _, rank) =>
    again(
      match,
      match.inputs.map((x) => x && broadcastLast(match.g, x, rank)),
    ),
  ),
  renumbering('Concat', (match, place) =>
    again(
      match,
      match.inputs.map((x) => toChannelsLast(match.g, x)),
      { axis: place(requiredAttribute(match.node, 'axis', 'int')) },
    ),
  ),
  renumbering('Split', (match, place) => {
    const { g, node, inputs } = match;
    return again(match, inputs.with(0, toChannelsLast(g, inputs[0])), {
      axis: place(attribute(node, 'axis', 'int', 0)),
    });
  }),
  renumbering('Slice', (match, place) => {
    const { g, inputs } = match;
    const axes = inputs[3]?.type === 'int64' ? g.contentsOf(inputs[3]) : undefined;
    return isStatic(axes)
      ? again(match, inputs.with(0, toChannelsLast(g, inputs[0])).with(3, g.ints(axes.map(place))))
      : undefined;
  }),
  renumbering('Pad', (match, _, rank) => {
    const {
      g,
      node,
      inputs: [x, pads, fill, axes],
    } = match;
    if (axes || attribute(node, 'mode', 'string', 'constant') !== 'constant') return undefined;
    const order = [0, ...range(2, rank), 1];
    return again(match, [
      toChannelsLast(g, x),
      g.ints(g.gather(pads, g.ints([...order, ...order.map((axis) => axis + rank)]))),
      fill,
    ]);
  }),
  renumbering('GlobalAveragePool', ({ g, inputs: [x] }, _, rank) => [
    reduceLast(g, 'ReduceMean', x, range(1, rank - 1)),
  ]),
  renumbering('ReduceMean ReduceSum', ({ g, node, inputs: [x, list] }, place) => {
    const axes = list && g.contentsOf(list);
    if (!isStatic(axes) || axes.length === 0) return undefined;
    const kept = reduceLast(g, node.opType, x, axes.map(place));
    return [attribute(node, 'keepdims', 'int', 1) ? kept : g.squeeze(kept, axes)];
  }),
];
