import { requiredAttribute } from '../../../graph/attributes.js';
import { positiveAxis } from '../../../graph/shapes/rule.js';
import { channelView } from '../channel-view.js';
import { channelIndex, countOf, labelGrid, screened } from './labels.js';
import { defineLoss } from './loss.js';

export const { forward: softmaxFocalLoss, gradient: softmaxFocalLossGrad } = defineLoss({
  name: 'SoftmaxFocalLoss',
  doc: '-w * (1 - p)^gamma * log p, with p the softmax at the label and w = alpha above neg_id, else 1 - alpha.',
  inputs: { labels: { type: 'int64' } },
  attributes: { axis: 'int', alpha: 'float', gamma: 'float', neg_id: 'int', ignore_labels: 'ints' },
  termDims: ({ node, inputs: [{ dims }] }) =>
    dims?.toSpliced(positiveAxis(node, requiredAttribute(node, 'axis', 'int'), dims.length), 1),
  terms(g, { x, labels, axis, alpha, gamma, neg_id, ignore_labels }) {
    const view = channelView(g, x, axis);
    const label = labelGrid(g, labels, view);
    // NaN equals nothing, and keeps the list from being empty.
    const listed = g.unsqueeze(g.concat([g.cast(ignore_labels, 'float32'), g.vector([NaN])], 0), [1]);
    const ignored = g.greater(g.sum(g.cast(g.equal(label, listed), 'float32'), [1], true), 0);
    const valid = g.and(g.greaterOrEqual(label, 0), g.less(label, g.cast(view.channels, 'float32')));
    const positive = g.greater(label, g.cast(neg_id, 'float32'));
    const atLabel = g.equal(label, channelIndex(g, view));

    const logSoftmax = g.op('LogSoftmax', [g.reshape(x, view.shape)], { axis: 1 });
    const logP = g.sum(g.where(atLabel, logSoftmax, 0), [1], true);
    const p = g.exp(logP);
    const q = g.relu(g.sub(1, p));
    const focus = g.mul(g.where(positive, alpha, g.sub(1, alpha)), g.pow(q, gamma));
    return {
      values: screened(g, g.mul(focus, g.neg(logP)), ignored, valid),
      shape: view.shapeWithoutChannels,
      validCount: countOf(g, g.and(positive, g.not(ignored))),
      gradient(weigh) {
        // log(p) / q tends to -1 as p tends to 1.
        const ratio = g.where(g.greater(q, 0), g.div(logP, q), -1);
        const slope = weigh(g.mul(focus, g.sub(1, g.mul(g.mul(gamma, p), ratio))));
        return screened(
          g,
          g.mul(slope, g.sub(g.exp(logSoftmax), g.cast(atLabel, 'float32'))),
          ignored,
          valid,
        );
      },
    };
  },
});
