import { attribute } from '../../../graph/attributes.js';
import type { Value } from '../../../graph/model.js';
import { quantizerOf } from '../flow.js';
import type { GradientRule, GradientRules } from '../rule.js';
import { alongAxis, axisOf, rankOf, selected } from '../shaping.js';

/** Fake quantisation passes the gradient straight through its rounding, to every value that was not clamped. */
const dequantize: GradientRule = ({ g, node, inputs, dy }) => {
  const quantizer = quantizerOf(g, node)!;
  const x = g.value(quantizer.inputs[0]);
  const [[scale, zero], [outputScale]] = [quantizer, node].map((end) =>
    end.inputs
      .slice(1)
      .filter(Boolean)
      .map((name): Value => {
        const setting = g.cast(g.value(name), x.type);
        if (setting.dims?.length !== 1 || setting.dims[0] === 1) return setting;
        return alongAxis(g, setting, axisOf(x, attribute(end, 'axis', 'int', 1)), rankOf(x));
      }),
  );
  const level = g.op('Round', [g.div(x, scale)]);
  const unclamped = g.equal(zero ? g.add(level, zero) : level, g.cast(inputs[0], x.type));
  return [...node.inputs.map(() => undefined), selected(g, unclamped, g.mul(dy, g.div(outputScale, scale)))];
};

export const quantizationRules: GradientRules = { DequantizeLinear: dequantize };
