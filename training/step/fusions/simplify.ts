// Rewrites among standard nodes, which spare a pass over memory or let another rule see its pattern.
import { dropBlock2d } from '../../../custom-ops/definitions/index.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { isStatic, range, sameDims } from '../../../graph/shapes/dims.js';
import { elementCount, tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { transposition } from '../../../graph/transposes.js';

const VIEWS = new Set(['Flatten', 'Reshape', 'Squeeze', 'Unsqueeze']);

export const SIMPLIFICATIONS: readonly Rule[] = [
  // PyTorch writes the scales of a Resize so.
  rule('Concat', ({ g, inputs }) => {
    const parts = inputs.map((part) => g.constantOf(part));
    if (!parts.every((part) => part?.type === 'float32' && part.dims.length === 1 && part.dims[0] <= 4))
      return undefined;
    const numbers = parts.flatMap((part) => toNumbers(part!));
    return g.constant(tensorOf('float32', [numbers.length], numbers));
  }),
  // It also exports dropouts that drop nothing.
  rule({ op: dropBlock2d.key, inputs: [undefined, 'Sub'] }, ({ g, node, nodes: [, keep], inputs: [x] }) => {
    const [whole, dropped] = keep.inputs.map((name) => g.scalarOf(name));
    return whole === 1 &&
      dropped === 0 &&
      dropBlock2d.argumentsOf(node).block_size === 1 &&
      !dropBlock2d.argumentsOf(node).decrement
      ? x
      : undefined;
  }),
  rule({ op: 'Transpose', inputs: ['Transpose'] }, ({ g, nodes }) => {
    const [outer, inner] = nodes.map((node) => transposition(g, node));
    return (
      outer &&
      inner &&
      g.transpose(
        inner.source,
        outer.perm.map((axis) => inner.perm[axis]),
      )
    );
  }),
  rule('Reshape', ({ g, node, inputs: [x, shape], emit }) => {
    const sizes = g.contentsOf(shape);
    const copiesNone = attribute(node, 'allowzero', 'int') || (isStatic(sizes) && !sizes.includes(0));
    const before = g.originOf(x);
    const source = copiesNone && before && VIEWS.has(before.opType) ? g.value(before.inputs[0]) : x;
    if (sameDims(sizes, source.dims)) return source;
    return source === x ? undefined : emit('Reshape', [source, shape]);
  }),
  ...[0, 1].map((side) =>
    rule(
      { op: 'Add Sub Mul Div', inputs: side ? [undefined, 'Expand'] : ['Expand'] },
      ({ g, node, nodes: [, expand], inputs, emit }) =>
        sameDims(inputs[0].dims, inputs[1].dims)
          ? emit(node.opType, inputs.with(side, g.value(expand.inputs[0])))
          : undefined,
    ),
  ),
];

/**
 * Takes each open size from the earliest tensor that handed it down. A later one would stay in memory, or be computed
 * at all, only to be measured. Equal names alone are not trusted, since a model may give one to unequal sizes.
 */
export function shapesFromSources(): Rule {
  const sizes = new Map<string, Value>();

  function sizeOf(g: GraphBuilder, x: Value, axis: number): number | Value {
    const dim = x.dims![axis];
    if (typeof dim === 'number') return dim;
    const holdsOnce = ({ dims }: Value): boolean => dims?.filter((size) => size === dim).length === 1;
    const keys = [`${axis} ${x.name}`];
    while (!sizes.has(keys.at(-1)!) && holdsOnce(x)) {
      const source = g
        .producerOf(x.name)
        ?.inputs.filter(Boolean)
        .map((name) => g.value(name))
        .find(holdsOnce);
      if (!source) break;
      [x, axis] = [source, source.dims!.indexOf(dim)];
      keys.push(`${axis} ${x.name}`);
    }
    const size = sizes.get(keys.at(-1)!) ?? g.dim(x, axis);
    for (const key of keys) sizes.set(key, size);
    return size;
  }

  return rule('Shape Size', ({ g, node, inputs: [x] }) => {
    if (!x.dims) return undefined;
    const axes = range(0, x.dims.length).slice(
      attribute(node, 'start', 'int'),
      attribute(node, 'end', 'int'),
    );
    const list = axes.map((axis) => sizeOf(g, x, axis));
    if (node.opType === 'Shape') return g.ints(list);
    const fixed = elementCount(list.filter((size) => typeof size === 'number'));
    const open = list.filter((size) => typeof size !== 'number');
    return g.reshape(
      open.reduce((product, size) => g.mul(product, size), g.ints([fixed])),
      [],
    );
  });
}
