// One step of each recurrent layer, after its two matrix products.
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { quote } from '../../../graph/errors.js';
import type { Node, Value } from '../../../graph/model.js';
import { NoGradient } from '../rule.js';

type Activation = (g: GraphBuilder, x: Value) => Value;

/** Takes the next of the node's `activation_alpha` or `activation_beta`. */
type Next = () => number | undefined;

function operator(opType: string, alpha?: number, beta?: number): Activation {
  return (g, x) => g.op(opType, [x], { alpha, beta });
}

function affine(alpha: number = 1, beta: number = 0): Activation {
  return (g, x) => g.add(g.mul(x, alpha), beta);
}

function scaledTanh(alpha: number = 1, beta: number = 1): Activation {
  return (g, x) => g.mul(g.tanh(g.mul(x, beta)), alpha);
}

const ACTIVATIONS = new Map<string, (alpha: Next, beta: Next) => Activation>([
  ['affine', (alpha, beta) => affine(alpha(), beta())],
  ['elu', (alpha) => operator('Elu', alpha())],
  ['hardsigmoid', (alpha, beta) => operator('HardSigmoid', alpha(), beta())],
  ['leakyrelu', (alpha) => operator('LeakyRelu', alpha())],
  ['relu', () => operator('Relu')],
  ['scaledtanh', (alpha, beta) => scaledTanh(alpha(), beta())],
  ['sigmoid', () => operator('Sigmoid')],
  ['softplus', () => operator('Softplus')],
  ['softsign', () => operator('Softsign')],
  ['tanh', () => operator('Tanh')],
  ['thresholdedrelu', (alpha) => operator('ThresholdedRelu', alpha())],
]);

function activationsOf(node: Node, defaults: readonly string[], direction: number): Activation[] {
  const [alphas, betas] = ['alpha', 'beta'].map((name) => [
    ...attribute(node, `activation_${name}`, 'floats', []),
  ]);
  const all = attribute(node, 'activations', 'strings', [...defaults, ...defaults]).map((name) => {
    const make = ACTIVATIONS.get(name.toLowerCase());
    if (!make) throw new NoGradient(`${quote(name)} is not one of ONNX's activations`);
    return make(
      () => alphas.shift(),
      () => betas.shift(),
    );
  });
  return all.slice(direction * defaults.length);
}

export interface CellInputs {
  /** `x Wᵀ + Wb` and `h Rᵀ + Rb`: `[batch, gates × hidden]`. */
  fromInput: Value;
  fromHidden: Value;
  /** The hidden state, and an LSTM's cell state. */
  states: readonly Value[];
  /** An LSTM's peepholes. The candidate's part of R, for a GRU that resets before it multiplies. */
  inner?: Value;
}

/** Gives the next states. */
export type Cell = (g: GraphBuilder, inputs: CellInputs) => Value[];

function gatesOf(g: GraphBuilder, x: Value, count: number): Value[] {
  return g.ops('Split', [x], { axis: -1, num_outputs: count }, { outputs: count });
}

function clipped(node: Node, activation: Activation): Activation {
  const bound = attribute(node, 'clip', 'float');
  if (bound === undefined) return activation;
  return (g, x) => activation(g, g.op('Clip', [x, g.scalar(-bound, x.type), g.scalar(bound, x.type)]));
}

function rnn(node: Node, direction: number): Cell {
  const activation = clipped(node, activationsOf(node, ['Tanh'], direction)[0]);
  return (g, { fromInput, fromHidden }) => [activation(g, g.add(fromInput, fromHidden))];
}

function gru(node: Node, direction: number): Cell {
  const [gate, squash] = activationsOf(node, ['Sigmoid', 'Tanh'], direction).map((f) => clipped(node, f));
  return (g, { fromInput, fromHidden, states: [h], inner }) => {
    const [xs, hs] = [fromInput, fromHidden].map((sums) => gatesOf(g, sums, 3));
    const [update, reset] = [0, 1].map((i) => gate(g, g.add(xs[i], hs[i])));
    const recalled = inner
      ? g.add(g.op('Gemm', [g.mul(reset, h), inner], { transB: 1 }), hs[2])
      : g.mul(reset, hs[2]);
    const candidate = squash(g, g.add(xs[2], recalled));
    return [g.add(candidate, g.mul(update, g.sub(h, candidate)))];
  };
}

function lstm(node: Node, direction: number): Cell {
  const activations = activationsOf(node, ['Sigmoid', 'Tanh', 'Tanh'], direction);
  const [gate, squash] = activations.map((f) => clipped(node, f));
  return (g, { fromInput, fromHidden, states: [, c], inner }) => {
    // ONNX orders them input, output, forget, candidate.
    const sums = gatesOf(g, g.add(fromInput, fromHidden), 4);
    const peepholes = inner && gatesOf(g, inner, 3);
    const opening = (i: number, seen: Value): Value =>
      gate(g, peepholes ? g.add(sums[i], g.mul(peepholes[i], seen)) : sums[i]);
    const input = opening(0, c);
    const forget = attribute(node, 'input_forget', 'int') ? g.sub(1, input) : opening(2, c);
    const next = g.add(g.mul(forget, c), g.mul(input, squash(g, sums[3])));
    return [g.mul(opening(1, next), activations[2](g, next)), next];
  };
}

export const CELLS: Readonly<Record<string, (node: Node, direction: number) => Cell>> = {
  GRU: gru,
  LSTM: lstm,
  RNN: rnn,
};
