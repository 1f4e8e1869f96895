/** An Einsum that is a stack of matrix multiplications once its axes are put in order. */
import { attribute as optional } from '../../../../graph/attributes.js';
import type { Node } from '../../../../graph/model.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { check, onFloat32, type Kernel, type Kernels } from '../../kernel.js';
import type { GpuTensor } from '../../launch.js';
import { isWhole, permuted, viewOf, type View } from '../../shaders/views.js';
import { gatherView } from '../arrays/layout.js';
import { multiplyMatrices, type Matrices } from './matrices.js';

/** The letters of two operands and of the result, if each letter stands once in at least two of those. */
function termsOf(node: Node): string[][] | undefined {
  const equation = optional(node, 'equation', 'string', '').replaceAll(' ', '');
  const terms = /^(\w+),(\w+)->(\w+)$/
    .exec(equation)
    ?.slice(1)
    .map((term) => [...term]);
  const isPlain = (term: string[]): boolean =>
    new Set(term).size === term.length && term.every((letter) => equation.split(letter).length > 2);
  return terms?.every(isPlain) ? terms : undefined;
}

const einsum: Kernel = (context, [a, b]) => {
  const [left, right, result] = termsOf(context.node)!;
  const sizeOf = (letter: string): number => {
    const sizes = [a.dims[left.indexOf(letter)], b.dims[right.indexOf(letter)]].filter(
      (size) => (size ?? 1) !== 1,
    );
    check(
      sizes.every((size) => size === sizes[0]),
      `[${a.dims}] and [${b.dims}] differ along '${letter}'.`,
    );
    return sizes[0] ?? 1;
  };
  const countOf = (letters: string[]): number => elementCount(letters.map(sizeOf));
  const stack = result.filter((letter) => left.includes(letter) && right.includes(letter));
  const [rows, columns] = [right, left].map((other) => result.filter((letter) => !other.includes(letter)));
  const depth = left.filter((letter) => !result.includes(letter));
  const arranged = (x: GpuTensor, own: string[], wanted: string[]): View =>
    permuted(
      viewOf(x, own.map(sizeOf)),
      wanted.map((letter) => own.indexOf(letter)),
    );

  function matricesOf(x: GpuTensor, own: string[], lines: string[]): Matrices {
    const contiguous = isWhole(arranged(x, own, [...stack, ...depth, ...lines])) ? 'lines' : 'depth';
    const groups = contiguous === 'lines' ? [stack, depth, lines] : [stack, lines, depth];
    return { tensor: gatherView(context, arranged(x, own, groups.flat()), groups.map(countOf)), contiguous };
  }

  const order = [...stack, ...rows, ...columns];
  const product = multiplyMatrices(
    context,
    matricesOf(a, left, rows),
    matricesOf(b, right, columns),
    order.map(sizeOf),
  );
  return [`${order}` === `${result}` ? product : gatherView(context, arranged(product, order, result))];
};

export const EINSUM_KERNELS: Kernels = {
  Einsum: { run: einsum, takes: (node, types) => onFloat32(node, types) && !!termsOf(node) },
};
