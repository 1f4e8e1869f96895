// The gradient rules of the step's own ops.
import type { KernelOp } from '../../../custom-ops/definitions/custom-op.js';
import type { StepOps } from '../../../custom-ops/definitions/step/index.js';
import * as norms from '../../../custom-ops/definitions/step/normalization.js';
import * as pools from '../../../custom-ops/definitions/step/pooling.js';
import {
  nhwcConv,
  nhwcConvTranspose,
  nhwcConvWeightGrad,
} from '../../../custom-ops/definitions/step/products.js';
import { roiAlignGrad } from '../../../custom-ops/definitions/step/regions.js';
import { attribute } from '../../../graph/attributes.js';
import type { Value } from '../../../graph/model.js';
import type { GradientContext, GradientRule, GradientRules } from '../../autodiff/rule.js';
import { convolutionRules } from '../../autodiff/rules/layers/convolution.js';
import { regionRules } from '../../autodiff/rules/layers/regions.js';
import { reshapeLike, sumTo } from '../../autodiff/shaping.js';
import { RECURRENCE_RULES } from './recurrence.js';

/** The rule of an op whose gradient op takes dy, then these operands, and some of the same attributes. */
function through(
  op: KernelOp,
  operands: (context: GradientContext) => Value[],
): (context: GradientContext) => Value[] {
  return (context) => op.call(context.g, [context.dy, ...operands(context)], op.argumentsOf(context.node));
}

function batchNorm(op: KernelOp, more: (context: GradientContext) => Value[] = () => []): GradientRule {
  return (context) => {
    const {
      g,
      inputs: [x, scale, bias],
      outputs,
    } = context;
    const [dx, dscale, dbias, dresidual] = through(op, () => [x, scale, outputs[3], bias, ...more(context)])(
      context,
    );
    return [dx, reshapeLike(g, dscale, scale), reshapeLike(g, dbias, bias), undefined, undefined, dresidual];
  };
}

/** No tie depends on a gradient, so Winograd's method may always serve. */
const STEP_OP_RULES: GradientRules = {
  [nhwcConv.key]({ g, node, inputs: [x, w, bias], dy }) {
    const given = { ...nhwcConv.argumentsOf(node), winograd: true };
    return [
      ...nhwcConvTranspose.call(g, [dy, w, g.shape(x)], given),
      ...nhwcConvWeightGrad.call(g, [dy, x], given),
      bias && sumTo(g, dy, bias),
    ];
  },
  [nhwcConvTranspose.key]({ g, node, inputs: [x, w, , bias], dy }) {
    const given = { ...nhwcConv.argumentsOf(node), winograd: true };
    return [
      ...nhwcConv.call(g, [dy, w], given),
      ...nhwcConvWeightGrad.call(g, [x, dy], given),
      undefined,
      bias && sumTo(g, dy, bias),
    ];
  },
  [norms.nhwcBatchNorm.key]: batchNorm(norms.nhwcBatchNormGrad),
  [norms.nhwcBatchNormAddRelu.key]: batchNorm(norms.nhwcBatchNormAddReluGrad, ({ y }) => [y]),
  [norms.nhwcBatchNormMaxPool.key]: batchNorm(norms.nhwcBatchNormMaxPoolGrad, ({ outputs }) =>
    outputs.slice(4),
  ),
  [norms.nhwcGroupNorm.key]: through(norms.nhwcGroupNormGrad, ({ inputs, outputs }) => [
    ...inputs,
    outputs[1],
  ]),
  [norms.layerNorm.key]: through(norms.layerNormGrad, ({ inputs }) => inputs.slice(0, 2)),
  [pools.nhwcMaxPool.key]: through(pools.nhwcMaxPoolGrad, ({ g, inputs: [x], outputs }) => [
    outputs[1],
    g.shape(x),
  ]),
  [pools.nhwcAveragePool.key]: through(pools.nhwcAveragePoolGrad, ({ g, inputs: [x] }) => [g.shape(x)]),
  [pools.nhwcResize.key]: through(pools.nhwcResizeGrad, ({ g, inputs }) => [
    ...inputs.slice(1, -1),
    g.shape(inputs[0]),
  ]),
};

const ownRoiAlign: GradientRule = (context) => {
  const { g, node, inputs, dy } = context;
  if (dy.type !== 'float32' || attribute(node, 'mode', 'string', 'avg') !== 'avg')
    return regionRules.RoiAlign(context);
  return roiAlignGrad.call(g, [dy, inputs[1], inputs[2], g.shape(inputs[0])], {
    sampling_ratio: attribute(node, 'sampling_ratio', 'int', 0),
    spatial_scale: attribute(node, 'spatial_scale', 'float', 1),
    half_pixel: attribute(node, 'coordinate_transformation_mode', 'string', 'half_pixel') === 'half_pixel',
  });
};

export function fusedGradientRules(stepOps: StepOps): GradientRules {
  return {
    ...STEP_OP_RULES,
    ...RECURRENCE_RULES,
    ...convolutionRules(stepOps),
    ...(stepOps.has(roiAlignGrad.key) && { RoiAlign: ownRoiAlign }),
  };
}
