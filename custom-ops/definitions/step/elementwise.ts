import { requiredAttribute } from '../../../graph/attributes.js';
import { standardShapeRules } from '../../../graph/shapes/index.js';
import { broadcast, type Facts, type RuleContext } from '../../../graph/shapes/rule.js';
import { float32, stepOp } from './signature.js';

/** What an instruction of a program can do. Comparisons give 1 or 0. */
export const OPERATIONS = [
  'copy',
  'add',
  'sub',
  'mul',
  'div',
  'max',
  'min',
  'less',
  'lessOrEqual',
  'equal',
  'where',
  'abs',
  'sqrt',
  'exp',
  'sigmoid',
  'tanh',
  'erf',
] as const;

function resultOf(context: RuleContext): Facts {
  return {
    ...float32,
    dims: broadcast(
      context,
      context.inputs.map(({ dims }) => dims),
    ),
  };
}

/**
 * `program` has four numbers for each instruction: a position in OPERATIONS, and three operands, of which the spare
 * ones repeat the first. Operand -1 - i is input i, and any other is the result of that instruction.
 */
export const elementwise = stepOp({
  name: 'Elementwise',
  doc: 'The last result of a program, on any number of inputs that broadcast.',
  inputs: {},
  outputs: ['y'],
  attributes: { program: 'ints' },
  shapes: resultOf,
});

export const elementwiseSum = stepOp({
  name: 'ElementwiseSum',
  doc: 'Elementwise, summed over axes `start` to before `end`, which stay with a size of 1.',
  inputs: {},
  outputs: ['y'],
  attributes: { program: 'ints', start: 'int', end: 'int' },
  shapes(context) {
    const [start, end] = ['start', 'end'].map((name) => requiredAttribute(context.node, name, 'int'));
    return {
      ...float32,
      dims: resultOf(context).dims?.map((size, axis) => (axis >= start && axis < end ? 1 : size)),
    };
  },
});

export const permute = stepOp({
  name: 'Permute',
  doc: 'Transpose, on all threads.',
  inputs: { x: float32 },
  outputs: ['y'],
  attributes: { perm: 'ints' },
  shapes: standardShapeRules.Transpose,
});
