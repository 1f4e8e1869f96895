import { conv2d, conv2dInputGrad, conv2dWeightGrad } from '../../../custom-ops/definitions/convolution.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { zeros } from '../../../graph/tensor/tensor.js';
import type { GradientRule } from '../../autodiff/rule.js';
import { convolutionRules as standard } from '../../autodiff/rules/convolution.js';
import { planConvolution, type ConvolutionPlan } from './windows.js';

/** Adds just one node. A missing bias becomes an initializer of zeros. */
function convolve(g: GraphBuilder, [x, w, bias]: readonly Value[], { attributes }: ConvolutionPlan): Value {
  bias ??= g.initializer(g.names.claim('zero_bias'), zeros('float32', [w.dims![0] as number]));
  return conv2d.call(g, [x, w, bias], attributes)[0];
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
 * and fuses constant weights ahead of time. Nodes may be left over for pruning.
 */
export function replaceConvolutions(g: GraphBuilder, varying: ReadonlySet<string>): void {
  const { nodes, valueInfo } = g.graph;
  for (const [index, node] of [...nodes].entries()) {
    const { name, inputs, outputs } = node;
    if (operatorKey(node) !== 'Conv' || !varying.has(inputs[1]) || !varying.has(outputs[0])) continue;
    const plan = planConvolution(g, node);
    if (!plan?.forward) continue;
    convolve(
      g,
      inputs.filter(Boolean).map((input) => g.value(input)),
      plan,
    );
    nodes[index] = { ...nodes.pop()!, name, outputs };
    valueInfo.push({ ...valueInfo.pop()!, name: outputs[0] });
  }
}
