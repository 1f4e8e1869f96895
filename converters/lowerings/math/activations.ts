import { alongAxis } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { dataFormat, flag, float, int, type Schema } from '../arguments.js';
import { channelAxisOf, onChannels } from '../channels.js';
import { lowering, NO_FLOAT64, type Lowering, type Lowerings } from '../lowering.js';

/** An ONNX node that takes the same arguments. */
function direct(opType: string, args: Schema = {}): Lowering {
  return lowering({
    args,
    keeps: 'shape',
    lower: (g, op, attributes) => g.op(opType, [op.float(0)], attributes as Record<string, number>),
  });
}

function softmax(opType: string, fallbackAxis: number): Lowering {
  return lowering({
    args: { axis: int(fallbackAxis) },
    keeps: 'shape',
    lower: (g, op, { axis }) => g.op(opType, [op.float(0)], { axis: op.looseAxis(op.float(0), axis) }),
  });
}

function relu(g: GraphBuilder, x: Value, slope: number): Value {
  return slope === 0 ? g.relu(x) : g.op('LeakyRelu', [x], { alpha: slope });
}

const GELU_CUBIC_FACTOR = 0.044715;

function gelu(g: GraphBuilder, x: Value, approximate: boolean): Value {
  const cubic = (): Value => g.add(x, g.mul(g.mul(g.mul(x, x), x), GELU_CUBIC_FACTOR));
  const step = approximate
    ? g.tanh(g.mul(cubic(), Math.sqrt(2 / Math.PI)))
    : g.op('Erf', [g.div(x, Math.SQRT2)]);
  return g.mul(g.mul(x, g.add(step, 1)), 0.5);
}

export const activationLowerings: Lowerings = {
  Sigmoid: direct('Sigmoid'),
  Tanh: direct('Tanh'),
  Elu: direct('Elu', { alpha: float(1) }),
  SElu: direct('Selu'),
  Selu: direct('Selu', { alpha: float(1.67326), gamma: float(1.0507) }),
  HardSigmoid: direct('HardSigmoid', { alpha: float(0.2), beta: float(0.5) }),
  HardSwish: direct('HardSwish'),
  Softmax: { 2019: softmax('Softmax', 1), 2024: softmax('Softmax', -1) },
  LogSoftmax: softmax('LogSoftmax', -1),
  Silu: lowering({ keeps: 'shape', lower: (g, op) => g.mul(op.float(0), g.sigmoid(op.float(0))) }),
  Gelu: lowering({
    args: { approximate: flag(false) },
    viaFloat32: NO_FLOAT64,
    keeps: 'shape',
    lower: (g, op, { approximate }) => gelu(g, op.float(0), approximate),
  }),
  Relu: {
    2019: lowering({
      args: { slope: float(0) },
      keeps: 'shape',
      lower: (g, op, { slope }) => relu(g, op.float(0), slope),
    }),
    2024: lowering({
      args: { alpha: float(0), max_value: float(0) },
      keeps: 'shape',
      lower(g, op, { alpha, max_value }) {
        const x = op.float(0);
        if (max_value <= 0) return relu(g, x, alpha);
        return g.op('Clip', [x, g.scalar(0, x.type), g.scalar(max_value, x.type)]);
      },
    }),
  },
  PRelu: lowering({
    inputs: [2, 2],
    weights: [1],
    args: { channel_shared: flag(false), data_format: dataFormat },
    keeps: 'shape',
    lower(g, op, { channel_shared, data_format }) {
      const x = op.float(0);
      // The 2024 release has no flag, and shares a slope that stands alone.
      if (channel_shared || op.peek(1).dims?.every((size) => size === 1)) {
        return g.op('PRelu', [x, op.weight(1, [1], x.type)]);
      }
      return onChannels(g, op, x, x.dims?.length === 1 ? 0 : channelAxisOf(data_format), (data, axis) =>
        g.op('PRelu', [data, alongAxis(g, op.weight(1, [data.dims![axis]], data.type), axis, op.rank(data))]),
      );
    },
  }),
};
