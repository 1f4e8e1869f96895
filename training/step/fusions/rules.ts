import { averagePool2dGrad, maxPool2dGrad } from '../../../custom-ops/definitions/pooling.js';
import { reluGrad } from '../../../custom-ops/definitions/relu.js';
import { attribute } from '../../../graph/attributes.js';
import type { GradientRule, GradientRules } from '../../autodiff/rule.js';
import { gradientRules as standard } from '../../autodiff/rules/index.js';
import { convRule, convTransposeRule } from './convolutions.js';
import { poolArguments } from './windows.js';

const maxPool: GradientRule = (context) => {
  const { g, node, inputs, dy } = context;
  const window = poolArguments(g, node);
  return window ? maxPool2dGrad.call(g, [dy, inputs[0]], window) : standard.MaxPool(context);
};

const averagePool: GradientRule = (context) => {
  const { g, node, inputs, dy } = context;
  const window = poolArguments(g, node);
  if (!window) return standard.AveragePool(context);
  const count_include_pad = attribute(node, 'count_include_pad', 'int', 0) !== 0;
  return averagePool2dGrad.call(g, [dy, inputs[0]], { ...window, count_include_pad });
};

const relu: GradientRule = (context) => {
  const { g, y, dy } = context;
  return y.type === 'float32' ? reluGrad.call(g, [dy, y], {}) : standard.Relu(context);
};

/** Each leaves to the standard rule what our kernels do not take, or take no faster. */
export const fusedGradientRules: GradientRules = {
  AveragePool: averagePool,
  Conv: convRule,
  ConvTranspose: convTransposeRule,
  MaxPool: maxPool,
  Relu: relu,
};
