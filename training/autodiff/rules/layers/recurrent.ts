// The forward node's output holds every hidden state, so all products but one are taken over the whole sequence
// at once. Only the cell, and the product that hands a gradient to the step before, run step by step.
import { attribute } from '../../../../graph/attributes.js';
import { END, type GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import { CELLS } from '../../control-flow/cells.js';
import { backThroughTime, recordStates, type Recurrence } from '../../control-flow/through-time.js';
import { each, type GradientContext, type GradientRule, type GradientRules } from '../../rule.js';
import { reversed, selected, widened } from '../../shaping.js';

type Optional = Value | undefined;

/** One direction of a layer, with time in the order in which it is read. */
interface Pass {
  x: Value;
  /** The hidden states. */
  y: Value;
  /** `[time, batch, 1]`: whether the step lies within its sequence. */
  active?: Value;
  weight: Value;
  recurrence: Value;
  bias?: Value;
  peepholes?: Value;
  initial: Value[];
  dy?: Value;
  dLast: Optional[];
}

function rows(g: GraphBuilder, stack: Value): Value {
  return g.op('Flatten', [stack], { axis: 2 });
}

/** The gradients in the order of the node's inputs. */
function passGradients(context: GradientContext, direction: number, pass: Pass): Optional[] {
  const { g, node } = context;
  const { x, y, active, weight, recurrence, bias, initial } = pass;
  const [steps, width] = [g.dim(x, 0), g.dim(weight, 0)];
  const held = active ? g.where(active, y, initial[0]) : y;
  const previous = g.assume(
    g.slice(g.concat([g.unsqueeze(initial[0], [0]), held], 0), [0], [-1], [0]),
    y.dims!,
  );

  // A GRU that resets before it multiplies takes the candidate's product inside the cell.
  const resetsFirst = node.opType === 'GRU' && !attribute(node, 'linear_before_reset', 'int');
  const gated = g.mul(g.dim(recurrence, 1), 2);
  const gateRows = (matrix: Value): Value => g.slice(matrix, [0], [gated]);
  const inner = resetsFirst ? g.slice(recurrence, [gated], [END]) : pass.peepholes;
  const outer = resetsFirst
    ? g.concat([gateRows(recurrence), g.filled(g.shape(inner!), 0, x.type)], 0)
    : recurrence;

  const biases = bias && [g.slice(bias, [0], [width]), g.slice(bias, [width], [END])];
  const sequences = [x, previous].map((stack, i) => {
    const sums = g.op('Gemm', [rows(g, stack), i ? outer : weight, biases?.[i]], { transB: 1 });
    return g.reshape(sums, [g.shape(x, 0, 2), width]);
  });
  const cell = CELLS[node.opType](node, direction);
  const step: Recurrence['step'] = (body, time, states, [fromInput, fromHidden]) => {
    const next = cell(body, { fromInput, fromHidden, states, inner }).map((state) =>
      body.assume(state, initial[0].dims!),
    );
    const within = active && body.gather(active, time);
    return [...next.map((state, i) => (within ? body.where(within, state, states[i]) : state)), next[0]];
  };
  const layer = { steps, initial, sequences, step };
  const gradients = backThroughTime(context, {
    ...layer,
    history: initial.length > 1 ? [previous, recordStates(g, layer)[1]] : [previous],
    shared: inner ? [inner] : [],
    arriving: [...pass.dLast, pass.dy],
    feedback: (body, dStates, [, dHidden]) => dStates.with(0, body.op('Gemm', [dHidden, outer, dStates[0]])),
  });

  const [dInput, dHidden] = gradients.sequences.map((stack) => rows(g, stack));
  const dOuter = g.op('Gemm', [dHidden, rows(g, previous)], { transA: 1 });
  return [
    g.reshape(g.op('Gemm', [dInput, weight]), g.shape(x)),
    g.op('Gemm', [dInput, rows(g, x)], { transA: 1 }),
    resetsFirst ? g.concat([gateRows(dOuter), gradients.shared[0]], 0) : dOuter,
    g.concat([g.sum(dInput, [0]), g.sum(dHidden, [0])], 0),
    undefined,
    gradients.initial[0],
    gradients.initial[1],
    pass.peepholes && gradients.shared[0],
  ];
}

/** Makes a node give its output at every time, if it did not. A second node would trip onnxruntime, which merges twins. */
function sequenceOf({ g, node, inputs }: GradientContext): Value {
  if (!node.outputs[0]) {
    node.outputs = node.outputs.with(0, g.op(node.opType, inputs, node.attributes).name);
    g.graph.nodes.pop();
  }
  return g.value(node.outputs[0]);
}

function passOf(context: GradientContext, direction: number): Pass {
  const { g, node, inputs, dys } = context;
  const [x, weight, recurrence, bias, lengths, h, c, peepholes] = inputs as readonly Optional[];
  const own = (value: Optional, axis: number = 0): Optional =>
    value && g.gather(widened(g, value), direction, axis);
  const y = own(sequenceOf(context), 1)!;
  const ends = lengths && g.unsqueeze(g.cast(lengths, 'int64'), [1]);
  const active = ends && g.less(g.unsqueeze(g.iota(g.dim(y, 0)), [1, 2]), ends);
  // Padding may hold anything.
  const within = (stack: Value): Value => (active ? selected(g, active, stack) : stack);
  const states = node.opType === 'LSTM' ? [h, c] : [h];
  const zeros = g.filled(g.shape(y, 1), 0, y.type);
  return {
    x: within(g.assume(widened(g, x!), [...y.dims!.slice(0, 2), null])),
    y,
    active,
    weight: own(weight)!,
    recurrence: own(recurrence)!,
    bias: own(bias),
    peepholes: own(peepholes),
    initial: states.map((state) => g.assume(own(state) ?? zeros, y.dims!.slice(1))),
    dy: dys[0] && within(own(dys[0], 1)!),
    // An empty sequence ends in zeros, not in its initial state.
    dLast: states
      .map((_, i) => own(dys[i + 1]))
      .map((d) => (d && ends ? selected(g, g.greater(ends, 0), d) : d)),
  };
}

const recurrent: GradientRule = (context) => {
  const { g, node, inputs } = context;
  const way = attribute(node, 'direction', 'string', 'forward');
  const passes = range(0, way === 'bidirectional' ? 2 : 1).map((direction) => {
    const pass = passOf(context, direction);
    if (way !== 'reverse' && direction === 0) return passGradients(context, direction, pass);
    const [x, y, active, dy] = [pass.x, pass.y, pass.active, pass.dy].map((s) => s && reversed(g, s, 0));
    const [dx, ...rest] = passGradients(context, direction, { ...pass, x: x!, y: y!, active, dy });
    return [reversed(g, dx!, 0), ...rest];
  });
  return inputs.map((_, i) => {
    const parts = passes.flatMap((gradients) => gradients[i] ?? []);
    if (parts.length === 0) return undefined;
    if (i === 0) return parts.reduce((sum, part) => g.add(sum, part));
    return g.concat(
      parts.map((part) => g.unsqueeze(part, [0])),
      0,
    );
  });
};

export const recurrentRules: GradientRules = each('GRU LSTM RNN', recurrent);
