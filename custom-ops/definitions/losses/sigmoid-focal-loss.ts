import { channelView } from '../channel-view.js';
import { channelIndex, countOf, labelGrid, screened } from './labels.js';
import { defineLoss } from './loss.js';

export const { forward: sigmoidFocalLoss, gradient: sigmoidFocalLossGrad } = defineLoss({
  name: 'SigmoidFocalLoss',
  doc: 'w * sigmoid(-z)^gamma * softplus(-z), with z = x, w = alpha on positives and z = -x, w = 1 - alpha elsewhere.',
  inputs: { labels: { type: 'int64' } },
  attributes: {
    axis: 'int',
    alpha: 'float',
    gamma: 'float',
    start_index: 'int',
    background_label: 'int',
    ignore_negative: 'int',
  },
  termDims: ({ inputs: [x] }) => x.dims,
  terms(g, { x, labels, axis, alpha, gamma, start_index, background_label, ignore_negative }) {
    const view = channelView(g, x, axis);
    const label = labelGrid(g, labels, view);
    const first = g.cast(start_index, 'float32');
    const last = g.add(g.cast(view.channels, 'float32'), g.relu(g.sub(first, 1)));
    const negative = g.less(label, 0);
    const ignored = g.or(g.equal(label, -1), g.and(negative, g.cast(ignore_negative, 'bool')));
    const inRange = g.and(g.not(negative), g.lessOrEqual(label, last));
    const valid = g.or(inRange, g.equal(label, g.cast(background_label, 'float32')));
    const positive = g.and(g.equal(label, g.add(channelIndex(g, view), first)), g.not(ignored));

    const side = g.where(positive, 1, -1);
    const z = g.mul(g.reshape(x, view.shape), side);
    // p is the probability of the right answer and q = 1 - p. Both stay in log space, for large logits.
    const [minusLogP, minusLogQ] = [g.softplus(g.neg(z)), g.softplus(z)];
    const focus = g.mul(g.where(positive, alpha, g.sub(1, alpha)), g.exp(g.mul(g.neg(gamma), minusLogQ)));
    return {
      values: screened(g, g.mul(focus, minusLogP), ignored, valid),
      shape: g.shape(x),
      validCount: countOf(g, positive),
      gradient(weigh) {
        const [p, q] = [minusLogP, minusLogQ].map((minusLog) => g.exp(g.neg(minusLog)));
        const slope = g.mul(g.neg(side), g.mul(focus, g.add(g.mul(g.mul(gamma, p), minusLogP), q)));
        return weigh(screened(g, slope, ignored, valid));
      },
    };
  },
});
