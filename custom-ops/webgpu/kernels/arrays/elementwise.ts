import { attribute as optional } from '../../../../graph/attributes.js';
import type { Node } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import { typeFromCode, type DataType } from '../../../../graph/tensor/data-type.js';
import { elementwise, OPERATIONS } from '../../../definitions/step/elementwise.js';
import { lower, type Expression } from '../../../definitions/step/expressions.js';
import { attribute, each, type Kernel, type KernelContext, type Kernels } from '../../kernel.js';
import type { GpuTensor } from '../../launch.js';
import { codecOf } from '../../shaders/elements.js';
import { apply, evaluate, kindOf, operandOf, type Formula } from '../../shaders/formula.js';
import { conversions, INSTRUCTIONS, OTHER_OPERATORS } from '../../shaders/operations.js';

const COMPARISONS = 'Equal Greater GreaterOrEqual Less LessOrEqual';
const ON_BOTH_KINDS = `${COMPARISONS} Abs Add Div Max Min Mul Neg Sub Sum Where`;
const ON_FLOATS =
  'And Clip Erf Exp HardSigmoid HardSwish LeakyRelu Not Or PRelu Reciprocal Relu Sigmoid Sqrt Tanh';
const GIVES_TRUTH = new Set([...COMPARISONS.split(' '), 'IsNaN']);

/** The last result of the node's `program`, on inputs that broadcast to `dims`. */
export function programOf(context: KernelContext, inputs: GpuTensor[], dims: readonly number[]): Formula {
  const program = attribute(context, 'program', 'ints');
  const operands = inputs.map((input) => operandOf(context, input, dims));
  const results: Formula[] = [];
  for (const start of range(0, program.length / 4).map((i) => 4 * i)) {
    const given = program.slice(start + 1, start + 4).map((i) => (i < 0 ? operands[-1 - i] : results[i]));
    results.push(apply(context, dims, INSTRUCTIONS.float[OPERATIONS[program[start]]], given));
  }
  return results.at(-1)!;
}

function converted(context: KernelContext, formula: Formula, type: DataType): GpuTensor {
  const dims = context.resultDims();
  const result = conversions(kindOf(formula), type).reduce<Formula>(
    (value, step) => ({ ...step, operands: [value] }),
    formula,
  );
  return evaluate(context, result, type, dims);
}

const standard: Kernel = (context, inputs) => {
  const { node } = context;
  const dims = context.resultDims();
  const { type } = inputs[node.opType === 'Where' ? 1 : 0];
  const { kind } = codecOf(type);
  const operands = inputs.map((input) => input && operandOf(context, input, dims));
  const formulaOf = (expression: Expression): Formula => {
    if (typeof expression === 'number') return expression;
    if (typeof expression === 'string') return operands[node.inputs.indexOf(expression)];
    const [instruction, ...given] = expression;
    return apply(context, dims, INSTRUCTIONS[kind][instruction]!, given.map(formulaOf));
  };
  const other = OTHER_OPERATORS[kind][node.opType];
  const formula = other ? apply(context, dims, other, operands) : formulaOf(lower(node, () => undefined)!);
  return [converted(context, formula, GIVES_TRUTH.has(node.opType) ? 'bool' : type)];
};

const cast: Kernel = (context, [x]) => {
  const type = typeFromCode(optional(context.node, 'to', 'int')!)!;
  return [converted(context, operandOf(context, x, x.dims), type)];
};

const areFloats = (_: Node, types: readonly DataType[]): boolean =>
  types.every((type) => codecOf(type).kind === 'float');

export const ELEMENTWISE_KERNELS: Kernels = {
  ...each(Object.keys(OTHER_OPERATORS.integer).join(' '), { run: standard }),
  ...each([ON_FLOATS, ...Object.keys(OTHER_OPERATORS.float)].join(' '), { run: standard, takes: areFloats }),
  ...each(ON_BOTH_KINDS, { run: standard }),
  Cast: { run: cast },
  [elementwise.key]: {
    run(context, inputs) {
      const dims = context.resultDims();
      return [evaluate(context, programOf(context, inputs, dims), 'float32', dims)];
    },
  },
};
