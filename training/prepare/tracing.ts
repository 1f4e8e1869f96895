// Following a tensor through a graph, to see where it comes from and how it is used.
import { allNodes, readsOf } from '../../graph/edit.js';
import type { Graph, Node } from '../../graph/model.js';
import type { TypedGraph } from '../../graph/typed-graph.js';

/** Operators that give all the elements of their first input, and no others. */
export const VIEWS: readonly string[] = [
  'Identity',
  'Cast',
  'Reshape',
  'Flatten',
  'Squeeze',
  'Unsqueeze',
  'Transpose',
];

/** The tensor from which a chain of these operators, each on its first input, makes `tensor`. */
export function traceBackThrough(g: TypedGraph, tensor: string, opTypes: readonly string[]): string {
  const node = g.producerOf(tensor);
  return node && opTypes.includes(node.opType) ? traceBackThrough(g, node.inputs[0], opTypes) : tensor;
}

export type Readers = (tensor: string) => readonly Node[];

export function readersIn({ nodes }: Graph): Readers {
  const readers = new Map<string, Node[]>();
  for (const node of allNodes(nodes)) {
    for (const name of new Set(readsOf(node))) {
      if (!readers.has(name)) readers.set(name, []);
      readers.get(name)!.push(node);
    }
  }
  return (tensor) => readers.get(tensor) ?? [];
}

/** A node that reads a tensor, and at which input. */
export interface Use {
  node: Node;
  input: number;
}

/** The uses of `tensor`, looking through the operators that only pass it on. */
export function usesOf(readers: Readers, tensor: string, through: readonly string[] = VIEWS): Use[] {
  return readers(tensor).flatMap((node) => {
    const input = node.inputs.indexOf(tensor);
    const passed =
      input === 0 && through.includes(node.opType) ? usesOf(readers, node.outputs[0], through) : [];
    return passed.length > 0 ? passed : [{ node, input }];
  });
}
