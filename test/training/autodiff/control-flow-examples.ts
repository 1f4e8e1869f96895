import type { AttributeInputs } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { Random } from '../../support/random.js';
import { each, indices, spaced, times, within, type Examples } from './examples.js';
import type { Example } from './finite-differences.js';

const joined = (g: GraphBuilder, values: Value[]) =>
  g.concat(
    values.map((value) => g.reshape(value, [-1])),
    0,
  );
const counters = [
  { type: 'int64', dims: [] },
  { type: 'bool', dims: [] },
] as const;

function recurrent(r: Random, opType: string, settings: AttributeInputs = {}): Example {
  const [steps, batch, width, hidden] = [r.int(1, 4), r.int(1, 3), r.int(1, 2), r.int(1, 3)];
  const direction = r.pick(['forward', 'reverse', 'bidirectional']);
  const ways = direction === 'bidirectional' ? 2 : 1;
  const gates = { RNN: 1, GRU: 3, LSTM: 4 }[opType]! * hidden;
  const isLstm = opType === 'LSTM';
  const optional = {
    b: [ways, 2 * gates],
    h: [ways, batch, hidden],
    ...(isLstm && { c: [ways, batch, hidden], p: [ways, 3 * hidden] }),
  };
  const shapes = [
    ...Object.entries({ x: [steps, batch, width], w: [ways, gates, width], u: [ways, gates, hidden] }),
    ...Object.entries(optional).filter(() => r.int(0, 2)),
  ];
  const lengths = r.int(0, 1) ? r.tensor([batch], 'int32', () => r.int(0, steps)) : undefined;
  const names = times(ways * { RNN: 1, GRU: 2, LSTM: 3 }[opType]!, () =>
    r.pick(['Tanh', 'Sigmoid', 'ScaledTanh']),
  );
  const factors = { kind: 'floats', value: names.map(() => 0.75) } as const;
  const attributes = {
    direction,
    hidden_size: hidden,
    linear_before_reset: opType === 'GRU' ? r.int(0, 1) : undefined,
    input_forget: isLstm ? r.pick([0, 0, 1]) : undefined,
    ...(!r.int(0, 2) && {
      activations: { kind: 'strings', value: names } as const,
      activation_alpha: factors,
      activation_beta: factors,
    }),
    ...settings,
  };
  const first = r.pick([0, 0, 1]);
  return {
    inputs: Object.fromEntries(shapes.map(([name, dims]) => [name, within(r, dims, -1, 1)])),
    build(g, { x, w, u, b, h, c, p }) {
      const outputs = ['all', 'last', 'cell'].slice(0, isLstm ? 3 : 2).fill('', 0, first);
      const inputs = [x, w, u, b, lengths && g.constant(lengths), h, c, p];
      return joined(g, g.ops(opType, inputs, attributes, { outputs }).slice(first));
    },
  };
}

function embeddingBag(r: Random, reduction: string, weighted: boolean): Example {
  const members = indices(r, [6], 0, 4);
  const borders = reduction === 'ReduceSum' ? [1, 3, 3, 6] : [0, 1, 4, 6];
  return {
    inputs: { table: spaced(r, [5, 2]), ...(weighted && { weights: r.tensor([6]) }) },
    build(g, { table, weights }) {
      const [list, starts, ends] = [g.constant(members), g.ints(borders), g.ints(borders.slice(1))];
      const body = g.subgraph(counters, (b, [i, going]) => {
        const [start, end] = [starts, ends].map((bounds) => b.unsqueeze(b.gather(bounds, i), [0]));
        const rows = b.gather(table, b.slice(list, start, end, [0]));
        const terms = weights ? b.mul(rows, b.unsqueeze(b.slice(weights, start, end, [0]), [1])) : rows;
        return [going, b.reduce(reduction, terms, [0])];
      });
      return g.op('Loop', [g.scalar(3, 'int64'), g.scalar(1, 'bool')], { body });
    },
  };
}

export const controlFlowExamples: Examples = {
  ...each('GRU LSTM RNN', recurrent),
  ...Object.fromEntries(
    ['GRU', 'LSTM', 'RNN'].map((opType) => [
      `${opType} with a clip`,
      (r: Random) => recurrent(r, opType, { clip: { kind: 'float', value: 0.02 } }),
    ]),
  ),
  If: (r) => ({
    inputs: { a: tensorOf('float32', [2], [r.pick([-2, 2]), 0.5]), b: r.tensor([3, 2]) },
    build(g, { a, b }) {
      const choice = (outer: GraphBuilder, yes: (body: GraphBuilder) => Value[]) => {
        const else_branch = outer.subgraph([], (body) => [body.tanh(b), body.mul(b, b)]);
        const branches = { then_branch: outer.subgraph([], yes), else_branch };
        return outer.ops('If', [outer.greater(outer.sum(a), 0)], branches, { outputs: 2 });
      };
      return joined(
        g,
        choice(g, (body) => choice(body, (inner) => [inner.mul(b, a), inner.sub(b, a)])),
      );
    },
  }),
  Loop(r) {
    const [limit, last, stacks] = [r.int(1, 4), r.int(0, 4), r.int(0, 1)];
    return {
      inputs: { start: r.tensor([2]), w: r.tensor([2]) },
      build(g, { start, w }) {
        const body = g.subgraph([...counters, start], (b, [i, , state]) => {
          const next = b.tanh(b.add(b.mul(state, w), b.cast(i, 'float32')));
          return [b.less(i, last), next, ...times(stacks, () => b.mul(next, state))];
        });
        const inputs = [g.scalar(limit, 'int64'), g.scalar(1, 'bool'), start];
        return joined(g, g.ops('Loop', inputs, { body }, { outputs: 1 + stacks }));
      },
    };
  },
  'Loop that sums bags': (r) => embeddingBag(r, 'ReduceSum', false),
  'Loop that weighs bags': (r) => embeddingBag(r, 'ReduceSum', true),
  'Loop that averages bags': (r) => embeddingBag(r, 'ReduceMean', false),
  'Loop that takes the maxima of bags': (r) => embeddingBag(r, 'ReduceMax', false),
  Scan(r) {
    const attributes = {
      num_scan_inputs: 1,
      scan_input_axes: [r.int(-2, 1)],
      scan_output_axes: [r.int(-2, 1)],
      scan_input_directions: [r.int(0, 1)],
      scan_output_directions: [r.int(0, 1)],
    };
    return {
      inputs: { start: r.tensor([3]), x: r.tensor([3, 3]), w: r.tensor([3]) },
      build(g, { start, x, w }) {
        const body = g.subgraph([start, start], (b, [state, item]) => [
          b.tanh(b.add(b.mul(state, w), item)),
          b.mul(state, item),
        ]);
        return joined(g, g.ops('Scan', [start, x], { ...attributes, body }, { outputs: 2 }));
      },
    };
  },
};
