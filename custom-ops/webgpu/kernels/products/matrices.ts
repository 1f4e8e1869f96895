import { attribute as optional } from '../../../../graph/attributes.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { matrixProduct } from '../../../definitions/step/products.js';
import { check, onFloat32, reshaped, type Kernel, type KernelContext, type Kernels } from '../../kernel.js';
import type { GpuTensor } from '../../launch.js';
import { evaluate, type Formula } from '../../shaders/formula.js';
import { INSTRUCTIONS } from '../../shaders/operations.js';
import { viewOf } from '../../shaders/views.js';
import { gatherView } from '../arrays/layout.js';
import { multiply, type Factor } from './tiled-product.js';

/** A stack of matrices, each `[lines, depth]` if the depth is contiguous, and else `[depth, lines]`. */
export interface Matrices {
  tensor: GpuTensor;
  contiguous: Factor['contiguous'];
}

function factorOf(name: string, { tensor, contiguous }: Matrices): Factor {
  const start = `batch * p.${name}_area`;
  return {
    tensor,
    contiguous,
    aligned: tensor.dims.at(-1)! % 4 === 0,
    locate: (id) =>
      `let base${id} = ${start} + line${id} ${contiguous === 'depth' ? `* p.${name}_pitch` : ''};`,
    address: (id, k) => `base${id} + ${k} ${contiguous === 'depth' ? '' : `* p.${name}_pitch`}`,
  };
}

/** The right factor may be one matrix for the whole stack. */
export function multiplyMatrices(
  context: KernelContext,
  left: Matrices,
  right: Matrices,
  dims: readonly number[],
  addend?: GpuTensor,
): GpuTensor {
  const [[rows, depth], [columns, rightDepth]] = [left, right].map(({ tensor, contiguous }) =>
    contiguous === 'depth' ? tensor.dims.slice(-2) : tensor.dims.slice(-2).reverse(),
  );
  const [batches, rightBatches] = [left, right].map(({ tensor }) => elementCount(tensor.dims.slice(0, -2)));
  check(
    depth === rightDepth && (rightBatches === batches || rightBatches === 1),
    `It cannot multiply [${left.tensor.dims}] by [${right.tensor.dims}].`,
  );
  const sizes = {
    left_pitch: left.tensor.dims.at(-1)!,
    left_area: rows * depth,
    right_pitch: right.tensor.dims.at(-1)!,
    right_area: rightBatches === 1 ? 0 : columns * depth,
  };
  const isOneMatrix = rightBatches === 1 && left.contiguous === 'depth';
  return multiply(
    context,
    {
      ...(isOneMatrix ? { batches: 1, rows: batches * rows } : { batches, rows }),
      columns,
      depth,
      left: factorOf('left', left),
      right: factorOf('right', right),
      result: {
        dims,
        locate: 'let at = (batch * p.rows + row) * p.width + column; let lanes = p.width - column;',
        spacing: columns % 4 === 0 ? undefined : 1,
      },
      parts: { sizes },
    },
    addend,
  );
}

function transposable(context: KernelContext, [a, b, addend]: GpuTensor[]): GpuTensor {
  const [flipsA, flipsB] = ['transA', 'transB'].map((name) => optional(context.node, name, 'int'));
  const left: Matrices = { tensor: a, contiguous: flipsA ? 'lines' : 'depth' };
  const right: Matrices = { tensor: b, contiguous: flipsB ? 'depth' : 'lines' };
  return multiplyMatrices(context, left, right, context.resultDims(), addend);
}

const gemm: Kernel = (context, [a, b, c]) => {
  const { add, mul } = INSTRUCTIONS.float;
  const scaled = (x: GpuTensor, name: string): Formula => ({
    ...mul,
    operands: [x, optional(context.node, name, 'float', 1)],
  });
  const product = scaled(transposable(context, [a, b]), 'alpha');
  const formula = c ? { ...add, operands: [product, scaled(c, 'beta')] } : product;
  return [evaluate(context, formula, 'float32', context.resultDims())];
};

/** Vectors count as matrices, and stacks broadcast. */
const matMul: Kernel = (context, [a, b]) => {
  const dims = context.resultDims();
  const matrices = [
    a.dims.length > 1 ? a : reshaped(a, [1, ...a.dims]),
    b.dims.length > 1 ? b : reshaped(b, [...b.dims, 1]),
  ];
  const stack = dims.slice(0, Math.max(a.dims.length, b.dims.length, 2) - 2);
  const [left, right] = matrices.map((x, side) =>
    side === 1 && x.dims.length === 2 ? x : gatherView(context, viewOf(x, [...stack, ...x.dims.slice(-2)])),
  );
  return [
    multiplyMatrices(
      context,
      { tensor: left, contiguous: 'depth' },
      { tensor: right, contiguous: 'lines' },
      dims,
    ),
  ];
};

export const MATRIX_KERNELS: Kernels = {
  [matrixProduct.key]: { run: (context, inputs) => [transposable(context, inputs)] },
  Gemm: { run: gemm, takes: onFloat32 },
  MatMul: { run: matMul, takes: onFloat32 },
};
