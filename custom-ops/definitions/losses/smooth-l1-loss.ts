import { defineLoss } from './loss.js';

export const { forward: smoothL1Loss, gradient: smoothL1LossGrad } = defineLoss({
  name: 'SmoothL1Loss',
  doc: 'outside * (|d| < beta ? d^2 / (2 beta) : |d| - beta / 2), with d = inside * (x - target).',
  inputs: { target: { type: 'float32' }, inside: { type: 'float32' }, outside: { type: 'float32' } },
  attributes: { beta: 'float' },
  termDims: ({ inputs: [x] }) => x.dims,
  terms(g, { x, target, beta, ...weights }) {
    const flat = g.ints([g.size(x)]);
    const [inside, outside] = [weights.inside, weights.outside].map((weight) => g.reshape(weight, [-1]));
    const d = g.mul(inside, g.sub(g.reshape(x, flat), g.reshape(target, flat)));
    const size = g.abs(d);
    const near = g.less(size, beta);
    const slope = g.where(near, g.div(d, beta), g.sign(d));
    const huber = g.where(near, g.mul(g.mul(slope, d), 0.5), g.sub(size, g.mul(beta, 0.5)));
    return {
      values: g.reshape(g.mul(outside, huber), flat),
      shape: g.shape(x),
      gradient: (weigh) => weigh(g.mul(g.mul(outside, inside), slope)),
    };
  },
});
