import { check, type KernelContext } from '../../kernel.js';
import { MOST_BINDINGS, type GpuTensor } from '../../launch.js';
import { substituted, type Computed, type Epilogue } from '../../shaders/formula.js';
import { INSTRUCTIONS } from '../../shaders/operations.js';

/** Lets a kernel that has an epilogue add the op's addend, and take in the elementwise node that reads its result. */
export function withEpilogues(
  context: KernelContext,
  dims: readonly number[],
  addend: GpuTensor | undefined,
  compute: (epilogue: Epilogue) => GpuTensor,
): Computed {
  const result = context.allocate('float32', dims);
  if (addend) {
    const fits = addend.dims.every((size, axis) => size === dims.at(axis - addend.dims.length));
    check(fits, `What is added has shape [${addend.dims}], and the result has [${dims}].`);
  }
  const sum = addend ? { ...INSTRUCTIONS.float.add, operands: [result, addend] } : result;
  const again: Computed['again'] = {
    // Two factors and the result have theirs.
    spareBindings: MOST_BINDINGS - 3 - Number(!!addend),
    run: ({ formula, result: given }) => compute({ formula: substituted(formula, given, sum), result }),
  };
  return { ...compute({ formula: sum, result }), again };
}
