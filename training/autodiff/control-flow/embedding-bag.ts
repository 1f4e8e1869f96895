// PyTorch writes an EmbeddingBag as a Loop over the bags. Differentiated step by step, each bag would add a
// gradient as large as the whole table, so all bags are taken at once.
import { attribute, requiredAttribute } from '../../../graph/attributes.js';
import { GraphBuilder } from '../../../graph/builder.js';
import { definedNames } from '../../../graph/edit.js';
import type { Node, Value } from '../../../graph/model.js';
import type { GradientContext, Gradients } from '../rule.js';
import { indicator, selected } from '../shaping.js';
import { scatterAdd, ungather } from '../transposes/scatter.js';

/** Bag i reduces `table[indices[starts[i]:ends[i]]]`, each row times its element of `weights`. */
interface Bags {
  reduction: string;
  table: Value;
  indices: Value;
  starts: Value;
  ends: Value;
  weights?: Value;
}

function bagsOf({ g, node }: GradientContext): Bags | undefined {
  const graph = requiredAttribute(node, 'body', 'graph');
  if (node.inputs.length > 2 || graph.outputs.length !== 2) return undefined;
  const body = new GraphBuilder(graph, {}, g);
  const locals = new Set(definedNames(graph));
  const outside = (name: string | undefined): Value | undefined =>
    name && !locals.has(name) ? g.value(name) : undefined;
  const made = (name: string | undefined, ...opTypes: string[]): Node | undefined => {
    const producer = name ? body.producerOf(name) : undefined;
    return producer && opTypes.includes(producer.opType) && !attribute(producer, 'axis', 'int')
      ? producer
      : undefined;
  };
  const holds = (name: string | undefined, only: number): boolean =>
    !!name && `${body.contentsOf(body.value(name))}` === `${only}`;
  const boundList = (name: string): string | undefined => {
    const pick = made(made(name, 'Unsqueeze')?.inputs[0], 'Gather');
    return pick?.inputs[1] === graph.inputs[0].name ? pick.inputs[0] : undefined;
  };
  /** The list that is cut, and the lists of its bounds. */
  const cut = (name: string | undefined): Value[] | undefined => {
    const [list, start, end, , step] = made(name, 'Slice')?.inputs ?? [];
    if (!list || (step && !holds(step, 1))) return undefined;
    const lists = [list, boundList(start), boundList(end)].map(outside);
    return lists.every((each): each is Value => each?.dims?.length === 1) ? lists : undefined;
  };

  const reduce = made(graph.outputs[1].name, 'ReduceSum', 'ReduceMean', 'ReduceMax');
  if (!reduce || !holds(reduce.inputs[1], 0) || attribute(reduce, 'keepdims', 'int', 1)) return undefined;
  const product = made(reduce.inputs[0], 'Mul');
  const lookup = made((product ?? reduce).inputs[0], 'Gather');
  const [table, bag] = [outside(lookup?.inputs[0]), cut(lookup?.inputs[1])];
  if (table?.dims?.length !== 2 || !bag) return undefined;
  const [indices, starts, ends] = bag;
  const bags = { reduction: reduce.opType, table, indices, starts, ends };
  if (!product) return bags;
  const column = made(product.inputs[1], 'Unsqueeze');
  const [weights, from, to] = cut(column?.inputs[0]) ?? [];
  const alike = holds(column?.inputs[1], 1) && from?.name === starts.name && to.name === ends.name;
  return alike ? { ...bags, weights } : undefined;
}

/** For each member of each bag in turn: its bag, and its place in the indices. */
function membersOf(
  g: GraphBuilder,
  { indices, starts, ends }: Bags,
  count: Value,
): Record<'bag' | 'place' | 'sizes', Value> {
  const length = g.dim(indices, 0);
  const [first, last] = [starts, ends].map((list) => {
    const bounds = g.cast(g.slice(list, [0], [count]), 'int64');
    return g.max(g.min(g.where(g.less(bounds, 0), g.add(bounds, length), bounds), length), 0);
  });
  const running = (list: Value): Value => g.op('CumSum', [list, g.scalar(0, 'int64')]);
  const sizes = g.max(g.sub(last, first), 0);
  const total = g.sum(sizes, [0], true);
  const borders = scatterAdd(g, g.add(total, 1), running(sizes), g.filled(count, 1, 'int64'), 0);
  const bag = g.slice(running(borders), [0], [-1]);
  const shift = g.sub(g.add(first, sizes), running(sizes));
  return { bag, sizes, place: g.add(g.iota(g.dim(bag, 0)), g.gather(shift, bag)) };
}

/** Undefined for any other Loop. */
export function embeddingBagGradient(context: GradientContext): Gradients | undefined {
  const bags = bagsOf(context);
  if (!bags) return undefined;
  const { g, inputs, y, dy, pullback } = context;
  const { reduction, table, indices, weights } = bags;
  const count = g.dim(y, 0);
  const { bag, place, sizes } = membersOf(g, bags, count);
  const members = (): Value => {
    const rows = g.gather(table, g.gather(indices, place));
    return weights ? g.mul(rows, g.unsqueeze(g.gather(weights, place), [1])) : rows;
  };
  let shares = g.gather(dy, bag);
  if (reduction === 'ReduceMean')
    shares = g.div(shares, g.unsqueeze(g.cast(g.gather(sizes, bag), dy.type), [1]));
  if (reduction === 'ReduceMax') {
    const won = g.equal(members(), g.gather(y, bag));
    const ties = ungather(g, indicator(g, won, dy), bag, 0, count);
    shares = selected(g, won, g.div(shares, g.gather(ties, bag)));
  }
  const sources = weights ? [table, weights] : [table];
  const parts = pullback(g, sources, [shares], () => [members()]);
  return inputs.map((input) => parts[sources.findIndex(({ name }) => name === input?.name)]);
}
