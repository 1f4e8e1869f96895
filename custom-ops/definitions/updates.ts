import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { typeOf } from '../../graph/shapes/rule.js';
import { CustomOp, TRAINING_DOMAIN, type AttributeKinds, type Formals } from './custom-op.js';

const float32: TensorType = { type: 'float32' };
const OPERANDS = ['weight', 'gradient', 'rate', 'correction'] as const;
const DECAYS = { decay: 'float', decoupled_decay: 'float' } as const;

type Inputs<Slot extends string> = (typeof OPERANDS)[number] | Slot;

interface UpdateRule<Slot extends string, A extends AttributeKinds> {
  name: string;
  doc: string;
  slots: readonly Slot[];
  attributes: A;
  /** What to subtract from the weight, then the new slots. The gradient has its decay already. */
  advance(g: GraphBuilder, formals: Formals<Inputs<Slot>, A>): Value[];
}

function update<Slot extends string, A extends AttributeKinds>({
  slots,
  attributes,
  advance,
  ...naming
}: UpdateRule<Slot, A>): CustomOp<Inputs<Slot>, A & typeof DECAYS> {
  const inputs = Object.fromEntries([...OPERANDS, ...slots].map((name) => [name, float32]));
  const outputs = ['weight', ...slots].map((name) => `${name}_next`);
  return new CustomOp({
    ...naming,
    domain: TRAINING_DOMAIN,
    inputs: inputs as Record<Inputs<Slot>, TensorType>,
    outputs,
    attributes: { ...attributes, ...DECAYS },
    shapes: ({ inputs: [weight] }) => outputs.map(() => typeOf(weight)),
    body(g, formals) {
      const { weight, rate, decay, decoupled_decay } = formals;
      const gradient = g.add(formals.gradient, g.mul(weight, decay));
      const [change, ...next] = advance(g, { ...formals, gradient });
      return [g.sub(g.mul(weight, g.sub(1, g.mul(rate, decoupled_decay))), change), ...next];
    },
  });
}

/** It takes the sample's share, because float32 keeps few digits of `1 - 0.999`. */
function movingAverage(g: GraphBuilder, average: Value, sample: Value, share: Value): Value {
  return g.add(g.mul(average, g.sub(1, share)), g.mul(sample, share));
}

const SQUARES = { square_share: 'float', epsilon: 'float' } as const;

/** A step along `direction`, divided by the root of the new mean square; then that mean square. */
function adaptiveStep(
  g: GraphBuilder,
  direction: Value,
  {
    gradient,
    rate,
    correction,
    mean_square,
    square_share,
    epsilon,
  }: Formals<Inputs<'mean_square'>, typeof SQUARES>,
): Value[] {
  const next = movingAverage(g, mean_square, g.mul(gradient, gradient), square_share);
  return [g.div(g.mul(direction, g.mul(rate, correction)), g.add(g.sqrt(next), epsilon)), next];
}

export const momentumUpdate = update({
  name: 'MomentumUpdate',
  doc: 'A step of SGD with momentum, plain or Nesterov.',
  slots: ['history'],
  attributes: { momentum: 'float', nesterov: 'int' },
  advance(g, { gradient, rate, correction, history, momentum, nesterov }) {
    const carried = g.mul(history, g.mul(correction, momentum));
    const next = g.add(carried, g.mul(gradient, rate));
    const ahead = g.sub(g.mul(next, g.add(1, momentum)), carried);
    return [g.where(g.cast(nesterov, 'bool'), ahead, next), next];
  },
});

export const rmsPropUpdate = update({
  name: 'RmsPropUpdate',
  doc: 'A step of RMSProp.',
  slots: ['mean_square'],
  attributes: SQUARES,
  advance: (g, formals) => adaptiveStep(g, formals.gradient, formals),
});

export const adamUpdate = update({
  name: 'AdamUpdate',
  doc: 'A step of Adam or AdamW.',
  slots: ['mean', 'mean_square'],
  attributes: { mean_share: 'float', ...SQUARES },
  advance(g, formals) {
    const mean = movingAverage(g, formals.mean, formals.gradient, formals.mean_share);
    return adaptiveStep(g, mean, formals).toSpliced(1, 0, mean);
  },
});
