/** Standard operators that onnxruntime has no WebGPU kernel for, in terms of ones that it has. */
import { attribute, requiredAttribute } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { isFloat } from '../../graph/data-type.js';
import type { Node, Value } from '../../graph/model.js';
import { isStatic } from '../../graph/shapes/dims.js';
import { toNumbers } from '../../graph/tensor.js';

/** Undefined leaves the node as it is. */
export type Lowering = (g: GraphBuilder, inputs: Value[], node: Node) => Value | undefined;

const SELU_ALPHA = 1.6732631921768188;
const SELU_GAMMA = 1.0507010221481323;

/** Integers stay as they are: onnxruntime does them on the CPU in any form. */
function onFloats(lowering: Lowering): Lowering {
  return (g, inputs, node) => (isFloat(inputs[0].type) ? lowering(g, inputs, node) : undefined);
}

function total(g: GraphBuilder, terms: Value[]): Value {
  return terms.reduce((sum, term) => g.add(sum, term));
}

function trueCount(g: GraphBuilder, flags: Value[]): Value {
  return total(
    g,
    flags.map((flag) => g.cast(flag, 'float32')),
  );
}

/** A fixed shape needs no tensor, which may then be freed before the piece that asks. */
const shape: Lowering = (g, [x], node) => {
  const dims = x.dims?.slice(attribute(node, 'start', 'int'), attribute(node, 'end', 'int'));
  return isStatic(dims) ? g.ints(dims) : undefined;
};

const constantOfShape: Lowering = (g, [dims], node) => {
  const value = attribute(node, 'value', 'tensor');
  if (value && value.type !== 'float32') return undefined;
  return g.expand(g.scalar(value ? toNumbers(value)[0] : 0), dims);
};

const logSoftmax: Lowering = (g, [x], node) => {
  const axes = [attribute(node, 'axis', 'int', -1)];
  const shifted = g.sub(x, g.reduce('ReduceMax', x, axes, true));
  return g.sub(shifted, g.log(g.sum(g.exp(shifted), axes, true)));
};

const selu: Lowering = (g, [x], node) => {
  const elu = g.op('Elu', [x], { alpha: attribute(node, 'alpha', 'float', SELU_ALPHA) });
  return g.mul(elu, attribute(node, 'gamma', 'float', SELU_GAMMA));
};

/** The window slides over the channels, so they become the rows of one image. */
const lrn: Lowering = (g, [x], node) => {
  const size = requiredAttribute(node, 'size', 'int');
  const squares = g.op('Reshape', [g.unsqueeze(g.mul(x, x), [1]), g.ints([0, 0, 0, -1])]);
  const pads = [Math.floor((size - 1) / 2), 0, Math.ceil((size - 1) / 2), 0];
  const mean = g.op('AveragePool', [squares], { kernel_shape: [size, 1], pads, count_include_pad: 1 });
  const [alpha, bias] = [attribute(node, 'alpha', 'float', 1e-4), attribute(node, 'bias', 'float', 1)];
  const base = g.add(g.mul(g.reshape(mean, g.shape(x)), alpha), bias);
  return g.mul(x, g.pow(base, -attribute(node, 'beta', 'float', 0.75)));
};

export const LOWERINGS = new Map<string, Lowering>(
  Object.entries({
    Shape: shape,
    Size: (g, [x]) => g.reduce('ReduceProd', g.shape(x)),
    ConstantOfShape: constantOfShape,
    Sum: total,
    Mean: (g, terms) => g.div(total(g, terms), terms.length),
    Or: (g, flags) => g.greater(trueCount(g, flags), 0),
    Xor: (g, flags) => g.equal(trueCount(g, flags), 1),
    Sign: onFloats((g, [x]) => g.sub(g.cast(g.greater(x, 0), x.type), g.cast(g.less(x, 0), x.type))),
    Softsign: (g, [x]) => g.div(x, g.add(g.abs(x), 1)),
    Selu: selu,
    LogSoftmax: logSoftmax,
    LRN: lrn,
  } satisfies Record<string, Lowering>),
);
