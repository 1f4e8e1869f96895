import { attribute } from '../../../../graph/attributes.js';
import type { Value } from '../../../../graph/model.js';
import type { GradientContext, GradientRules } from '../../rule.js';
import { expandLike, indicator, nonZero } from '../../shaping.js';
import { ungatherElements } from '../indexing.js';
import { throughLogSoftmax } from './normalization.js';

/** The gradient at the log-probabilities of a loss that picks one of them for each label. */
function pickedGradient({ g, node, inputs: [x, given, classWeights], dy }: GradientContext): Value {
  const ignored = attribute(node, 'ignore_index', 'int');
  const skipped = ignored === undefined ? undefined : g.equal(given, ignored);
  const labels = skipped ? g.where(skipped, 0, given) : given;
  const counted = expandLike(g, skipped ? g.sub(1, indicator(g, skipped, x)) : g.scalar(1, x.type), labels);
  const weights = classWeights ? g.mul(counted, g.gather(classWeights, labels)) : counted;
  const averages = attribute(node, 'reduction', 'string', 'mean') === 'mean';
  const perLabel = g.mul(weights, g.neg(averages ? g.div(dy, nonZero(g, g.sum(weights))) : dy));
  // onnxruntime reads a negative label from the end, and does not raise.
  const screened = g.where(g.less(g.cast(labels, 'float32'), 0), NaN, perLabel);
  const picks = x.dims?.with(1, 1);
  const column = (value: Value): Value =>
    picks ? g.assume(g.unsqueeze(value, [1]), picks) : g.unsqueeze(value, [1]);
  return ungatherElements(g, column(screened), column(labels), x, 1);
}

export const lossRules: GradientRules = {
  NegativeLogLikelihoodLoss: (context) => [pickedGradient(context)],
  SoftmaxCrossEntropyLoss: (context) => {
    const { g, inputs } = context;
    return [throughLogSoftmax(g, pickedGradient(context), g.op('Softmax', [inputs[0]], { axis: 1 }), 1)];
  },
};
