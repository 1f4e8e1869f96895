// Matrix products go to our kernel, which takes in the Transposes and the sum beside them.
import type { KernelOp } from '../../../custom-ops/definitions/custom-op.js';
import { permute } from '../../../custom-ops/definitions/step/elementwise.js';
import { matrixProduct, nhwcConv, nhwcConvTranspose } from '../../../custom-ops/definitions/step/products.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Node, Value } from '../../../graph/model.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { range, sameDims } from '../../../graph/shapes/dims.js';
import { transposition } from '../../../graph/transposes.js';
import { needing, type Fusion } from './pass.js';

/** The operand of a Transpose of the last two axes. */
function flippedBy(g: GraphBuilder, node: Node | undefined): Value | undefined {
  const found = transposition(g, node);
  const rank = found?.perm.length ?? 0;
  return sameDims(found?.perm, [...range(0, rank - 2), rank - 1, rank - 2]) ? found!.source : undefined;
}

function canBeAdded(addend: Value, { dims }: Pick<Value, 'dims'>): boolean {
  return sameDims(addend.dims, dims) || sameDims(addend.dims, dims?.slice(-1));
}

export function ownProducts(changing: ReadonlySet<string>, bfloat16: boolean): Fusion[] {
  const product = rule('Gemm MatMul', ({ g, node, inputs: [a, b, c] }) => {
    if (a.type !== 'float32' || !changing.has(node.outputs[0]) || !a.dims || !b.dims) return undefined;
    if (['alpha', 'beta'].some((name) => attribute(node, name, 'float', 1) !== 1)) return undefined;
    const sameBatch = sameDims(a.dims.slice(0, -2), b.dims.slice(0, -2));
    if (a.dims.length < 2 || b.dims.length < 2 || !(sameBatch || b.dims.length === 2)) return undefined;
    const [left, right] = [sameBatch ? flippedBy(g, g.originOf(a)) : undefined, flippedBy(g, g.originOf(b))];
    const transA = !!attribute(node, 'transA', 'int') !== !!left;
    const transB = !!attribute(node, 'transB', 'int') !== !!right;
    const [y] = matrixProduct.call(
      g,
      [left ?? a, right ?? b],
      { transA, transB, bfloat16 },
      { name: node.name },
    );
    return c ? g.add(y, c) : y;
  });
  return [needing([matrixProduct], product)];
}

function addendFold(op: KernelOp, side: number): Rule {
  const product = { op: op.key, readers: ['Add'] };
  return rule(
    { op: 'Add', inputs: side ? [undefined, product] : [product] },
    ({ g, nodes: [, node], inputs }) => {
      const addend = inputs[1 - side];
      if (node.inputs.length > Object.keys(op.definition.inputs).length || !canBeAdded(addend, inputs[side]))
        return undefined;
      return op.call(g, [...node.inputs.map((name) => g.value(name)), addend], op.argumentsOf(node), {
        name: node.name,
      });
    },
  );
}

export const PRODUCT_FOLDS: readonly Rule[] = [
  ...[matrixProduct, nhwcConv, nhwcConvTranspose].flatMap((op) => [0, 1].map((side) => addendFold(op, side))),
  rule(
    { op: 'Transpose', inputs: [{ op: matrixProduct.key, readers: ['Transpose'] }] },
    ({ g, node, nodes: [, product] }) => {
      const [a, b, addend] = product.inputs.map((name) => g.value(name));
      if (addend || !flippedBy(g, node) || a.dims!.length !== b.dims!.length) return undefined;
      const { transA, transB, bfloat16 } = matrixProduct.argumentsOf(product);
      return matrixProduct.call(
        g,
        [b, a],
        { transA: !transB, transB: !transA, bfloat16 },
        { name: product.name },
      );
    },
  ),
];

/** For the Transposes that are left. One that moves only axes of size 1 moves no data. */
export function ownPermutes(changing: ReadonlySet<string>): Fusion[] {
  const own = rule('Transpose', ({ g, node }) => {
    const found = transposition(g, node);
    if (found?.source.type !== 'float32' || !changing.has(node.outputs[0])) return undefined;
    const { source, perm } = found;
    const moved = perm.filter((axis) => source.dims![axis] !== 1);
    if (moved.some((axis, i) => i > 0 && axis < moved[i - 1]))
      return permute.call(g, [source], { perm }, { name: node.name });
    const units = (axes: readonly number[]): number[] =>
      range(0, axes.length).filter((i) => source.dims![axes[i]] === 1);
    return moved.length === perm.length
      ? source
      : g.unsqueeze(g.squeeze(source, units(range(0, perm.length))), units(perm));
  });
  return [needing([permute], own)];
}
