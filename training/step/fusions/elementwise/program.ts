import { OPERATIONS } from '../../../../custom-ops/definitions/step/elementwise.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import type { Expression } from '../../../../custom-ops/definitions/step/expressions.js';

/** The inputs and the program of an Elementwise node. The tensors in `inlined` are computed within it. */
export function assemble(
  g: GraphBuilder,
  result: Expression,
  inlined: ReadonlyMap<string, Expression>,
): { inputs: Value[]; program: number[] } {
  const inputs: Value[] = [];
  const program: number[] = [];
  const operands = new Map<Expression, number>();

  function emit(expression: Expression): number {
    if (typeof expression === 'number') return -inputs.push(g.scalar(expression));
    if (typeof expression === 'string')
      return inlined.has(expression)
        ? operandOf(inlined.get(expression)!)
        : -inputs.push(g.value(expression));
    const [operation, ...given] = expression;
    const [a, b = a, c = a] = given.map(operandOf);
    return program.push(OPERATIONS.indexOf(operation), a, b, c) / 4 - 1;
  }

  function operandOf(expression: Expression): number {
    if (!operands.has(expression)) operands.set(expression, emit(expression));
    return operands.get(expression)!;
  }

  if (operandOf(result) < 0) emit(['copy', result]);
  return { inputs, program };
}
