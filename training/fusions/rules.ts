import { conv2dInputGrad, conv2dWeightGrad } from '../../custom-ops/definitions/convolution.js';
import { maxPool2dGrad } from '../../custom-ops/definitions/max-pool.js';
import { reluGrad } from '../../custom-ops/definitions/relu.js';
import type { GradientRule, GradientRules } from '../gradients/rule.js';
import { gradientRules as standard } from '../gradients/rules/index.js';
import { maxPoolArguments, planConvolution } from './windows.js';

const conv: GradientRule = (context) => {
  const { g, node, inputs, dy } = context;
  const [x, w] = inputs;
  const plan = planConvolution(node, x, w);
  const [dx, ...ofWeights] = standard.Conv(context);
  const operands = [dy, x, w];
  return [
    plan?.inputGradient ? conv2dInputGrad.call(g, operands, plan.attributes)[0] : dx,
    ...(plan?.weightGradient ? conv2dWeightGrad.call(g, operands, plan.attributes) : ofWeights),
  ];
};

const maxPool: GradientRule = (context) => {
  const { g, node, inputs, dy } = context;
  const attributes = maxPoolArguments(node, inputs[0]);
  return attributes ? maxPool2dGrad.call(g, [dy, inputs[0]], attributes) : standard.MaxPool(context);
};

const relu: GradientRule = (context) => {
  const { g, y, dy } = context;
  return y.type === 'float32' ? reluGrad.call(g, [dy, y], {}) : standard.Relu(context);
};

/** Each leaves to the standard rule what our kernels do not take, or take no faster. */
export const fusedGradientRules: GradientRules = { Conv: conv, MaxPool: maxPool, Relu: relu };
