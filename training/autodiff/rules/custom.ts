import type { CustomOp } from '../../../custom-ops/definitions/custom-op.js';
import * as ops from '../../../custom-ops/definitions/index.js';
import type { Value } from '../../../graph/model.js';
import type { GradientContext, GradientRule, GradientRules } from '../rule.js';
import { reshapeLike } from '../shaping.js';

/** Calls a gradient op with the attributes of the forward node. */
function call({ g, node }: GradientContext, op: CustomOp, inputs: readonly Value[]): Value[] {
  return op.call(g, inputs, op.argumentsOf(node));
}

function lossGradient(context: GradientContext, op: CustomOp): Value {
  const [dx, loss] = call(context, op, [context.dy, ...context.inputs]);
  context.recomputed(loss);
  return dx;
}

function labelled(op: CustomOp): GradientRule {
  return (context) => [lossGradient(context, op)];
}

export const customRules: GradientRules = {
  [ops.ctcLoss.key]: labelled(ops.ctcLossGrad),
  [ops.sigmoidFocalLoss.key]: labelled(ops.sigmoidFocalLossGrad),
  [ops.softmaxFocalLoss.key]: labelled(ops.softmaxFocalLossGrad),
  [ops.smoothL1Loss.key]: (context) => {
    const { g, inputs } = context;
    const dx = lossGradient(context, ops.smoothL1LossGrad);
    return [dx, reshapeLike(g, g.neg(dx), inputs[1])];
  },
  [ops.dropBlock2d.key]: (context) => call(context, ops.dropBlock2dGrad, context.inputs.with(0, context.dy)),
  [ops.syncBatchNorm.key]: (context) => {
    const { g, inputs, outputs, dy } = context;
    const gradients = call(context, ops.syncBatchNormGrad, [dy, inputs[0], inputs[1], outputs[3]]);
    return gradients.map((gradient, i) => reshapeLike(g, gradient, inputs[i]));
  },
};
