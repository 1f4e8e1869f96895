// Joins chains of elementwise nodes, and a sum at their end, into one pass over memory each.
import { elementwise, elementwiseSum } from '../../../../custom-ops/definitions/step/elementwise.js';
import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import { readersOf } from '../../../../graph/edit.js';
import type { Node, Value } from '../../../../graph/model.js';
import { ANY } from '../../../../graph/rewrite/pattern.js';
import { rule } from '../../../../graph/rewrite/rule.js';
import { isStatic, range, sameDims } from '../../../../graph/shapes/dims.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { needing, type Fusion } from '../pass.js';
import { lower, type Expression } from '../../../../custom-ops/definitions/step/expressions.js';
import { assemble } from './program.js';

/** On fewer elements, a standard node costs less than starting a program. */
const LEAST_ELEMENTS = 16;
/** A chain is cut after this many nodes. */
const LONGEST_CHAIN = 24;
/** A tensor with several readers is computed again in each, where that takes one tensor and at most this many nodes. */
const LONGEST_REPEATED_CHAIN = 8;

function isTiny(dims: Value['dims']): boolean {
  return isStatic(dims) && elementCount(dims) < LEAST_ELEMENTS;
}

/** The neighbouring axes that a sum or a mean runs over. */
function summedAxes(g: GraphBuilder, node: Node): { start: number; end: number } | undefined {
  if (node.opType !== 'ReduceSum' && node.opType !== 'ReduceMean') return undefined;
  const { type, dims } = g.value(node.inputs[0]);
  if (type !== 'float32' || !dims || (!node.inputs[1] && attribute(node, 'noop_with_empty_axes', 'int')))
    return undefined;
  const listed = node.inputs[1] ? g.contentsOf(g.value(node.inputs[1])) : range(0, dims.length);
  if (!isStatic(listed) || listed.length === 0) return undefined;
  const axes = listed.map((axis) => (axis + dims.length) % dims.length);
  const [start, end] = [Math.min(...axes), Math.max(...axes) + 1];
  return end - start === axes.length && !isTiny(dims.slice(start)) ? { start, end } : undefined;
}

/** By the tensor that each gives. Truth values exist only within a program, so all their neighbours must be here. */
function lowerNodes(
  g: GraphBuilder,
  changing: ReadonlySet<string>,
  readers: ReadonlyMap<string, (Node | undefined)[]>,
): Map<string, Expression> {
  const lowered = new Map<string, Expression>();
  const isBool = (name: string): boolean => g.value(name).type === 'bool';
  const constant = (name: string): number | undefined =>
    g.value(name).dims?.length === 0 ? g.scalarOf(name) : undefined;
  for (const node of g.graph.nodes) {
    const tensors = [...node.outputs, ...node.inputs].filter(Boolean).map((name) => g.value(name));
    const [{ name, type, dims }] = tensors;
    if (!changing.has(name) || !dims || isTiny(dims) || (node.opType === 'Cast' && type === 'bool')) continue;
    const expression =
      tensors.every(({ type }) => type === 'float32' || type === 'bool') && lower(node, constant);
    if (expression) lowered.set(name, expression);
  }
  const isWhole = (name: string): boolean =>
    g.producerOf(name)!.inputs.every((input) => !input || !isBool(input) || lowered.has(input)) &&
    (!isBool(name) || readers.get(name)!.every((reader) => reader && lowered.has(reader.outputs[0])));
  for (let before = Infinity; lowered.size < before;) {
    before = lowered.size;
    for (const name of lowered.keys()) if (!isWhole(name)) lowered.delete(name);
  }
  return lowered;
}

/** Those of `lowered` that need not be written to memory. */
function chooseInlined(
  g: GraphBuilder,
  lowered: ReadonlyMap<string, Expression>,
  readers: ReadonlyMap<string, (Node | undefined)[]>,
): Map<string, Expression> {
  const inlined = new Map<string, Expression>();
  const chains = new Map<string, Set<string>>();
  for (const [name, expression] of lowered) {
    const { type, dims } = g.value(name);
    const inputsOf = (tensor: string): string[] => g.producerOf(tensor)!.inputs.filter(Boolean);
    const chain = new Set([name, ...inputsOf(name).flatMap((input) => [...(chains.get(input) ?? [])])]);
    const streams = new Set(
      [...chain]
        .flatMap(inputsOf)
        .filter((input) => !chain.has(input) && sameDims(g.value(input).dims, dims)),
    );
    const users = new Set(readers.get(name));
    const takesItIn = (reader: Node | undefined): boolean =>
      !!reader &&
      (!!summedAxes(g, reader) ||
        (lowered.has(reader.outputs[0]) && sameDims(g.value(reader.outputs[0]).dims, dims)));
    const isCheap =
      users.size === 1
        ? chain.size < LONGEST_CHAIN
        : chain.size <= LONGEST_REPEATED_CHAIN && streams.size <= 1;
    if (type !== 'bool' && !(isCheap && [...users].every(takesItIn))) continue;
    inlined.set(name, expression);
    chains.set(name, chain);
  }
  return inlined;
}

export function elementwiseChains(step: GraphBuilder, changing: ReadonlySet<string>): Fusion[] {
  const { graph } = step;
  const readers = readersOf(graph);
  const lowered = lowerNodes(step, changing, readers);
  const inlined = chooseInlined(step, lowered, readers);
  const sums = new Map(
    graph.nodes
      .filter(({ outputs }) => changing.has(outputs[0]))
      .map((node) => [node, summedAxes(step, node)]),
  );
  return [
    rule('ReduceMean ReduceSum', ({ g, node, inputs: [x] }) => {
      const axes = sums.get(node);
      if (!axes) return undefined;
      const { inputs, program } = assemble(g, x.name, inlined);
      const [kept] = elementwiseSum.call(g, inputs, { program, ...axes }, { name: node.name });
      const sum = attribute(node, 'keepdims', 'int', 1) ? kept : g.squeeze(kept, range(axes.start, axes.end));
      if (node.opType === 'ReduceSum') return sum;
      const count = g.reduce('ReduceProd', g.shape(x, axes.start, axes.end));
      return g.div(sum, g.cast(g.max(count, 1), 'float32'));
    }),
    rule(
      ANY,
      ({
        g,
        node: {
          name,
          outputs: [y],
        },
      }) => {
        if (!lowered.has(y) || inlined.has(y)) return undefined;
        const { inputs, program } = assemble(g, lowered.get(y)!, inlined);
        return elementwise.call(g, inputs, { program }, { name });
      },
    ),
  ].map((fusion) => needing([elementwise, elementwiseSum], fusion));
}
