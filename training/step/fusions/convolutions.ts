import { conv2d, conv2dInputGrad, conv2dWeightGrad } from '../../../custom-ops/definitions/convolution.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { zeros } from '../../../graph/tensor/tensor.js';
import type { GradientRule } from '../../autodiff/rule.js';
import { convolutionRules as standard } from '../../autodiff/rules/convolution.js';
import { planConvolution, type ConvolutionPlan } from './windows.js';

/** A missing bias becomes an initializer of zeros. */
function convolve(
  g: GraphBuilder,
  [x, w, bias]: readonly Value[],
  { attributes }: ConvolutionPlan,
  name?: string,
): Value {
  bias ??= g.initializer(g.names.claim('zero_bias'), zeros('float32', [w.dims![0] as number]));
  return conv2d.call(g, [x, w, bias], attributes, { name })[0];
}

export const convRule: GradientRule = (context) => {
  const { g, node, inputs, dy } = context;
  const plan = planConvolution(g, node);
  if (!plan) return standard.Conv(context);
  const operands = [dy, inputs[0], inputs[1]];
  const [dx] = plan.inputGradient
    ? conv2dInputGrad.call(g, operands, plan.attributes)
    : standard.Conv(context);
  return [dx, ...conv2dWeightGrad.call(g, operands, plan.attributes)];
};

export const convTransposeRule: GradientRule = (context) => {
  const {
    g,
    node,
    inputs: [x, w],
    dy,
  } = context;
  const [dx, dw, dbias] = standard.ConvTranspose(context);
  const plan = planConvolution(g, node);
  if (!plan) return [dx, dw, dbias];
  return [
    plan.forward ? convolve(g, [dy, w], plan) : dx,
    conv2dWeightGrad.call(g, [x, dy, w], plan.attributes)[0],
    dbias,
  ];
};

/**
 * Puts Conv2d in the place of each Conv whose weight is in `varying`. The others stay, since onnxruntime repacks
 * and fuses constant weights ahead of time.
 */
export function ownConvolutions(step: GraphBuilder, varying: ReadonlySet<string>): Rule {
  const trained = step.graph.nodes.filter(
    (node) => operatorKey(node) === 'Conv' && varying.has(node.inputs[1]) && varying.has(node.outputs[0]),
  );
  // Planned ahead, since automatic pads depend on the size of the output.
  const plans = new Map(trained.map((node) => [node, planConvolution(step, node)]));
  return rule('Conv', ({ g, node, inputs }) => {
    const plan = plans.get(node);
    return plan?.forward ? convolve(g, inputs, plan, node.name) : undefined;
  });
}
