import { producersOf, readsOf } from '../../../graph/edit.js';
import type { Graph, Node } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';

/** Who writes and who reads each tensor of a graph, as it stood when this was made. */
export class Uses {
  private readonly producers: Map<string, Node>;
  /** Undefined stands for the caller, who reads the outputs. */
  private readonly readers: Map<string, (Node | undefined)[]>;

  constructor(graph: Graph) {
    this.producers = producersOf(graph);
    this.readers = new Map(graph.outputs.map(({ name }) => [name, [undefined]]));
    for (const node of graph.nodes) {
      for (const name of readsOf(node)) this.readers.set(name, [...(this.readers.get(name) ?? []), node]);
    }
  }

  /** The node of that operator whose first output this is, provided that it is read just so many times. */
  source(key: string, name: string, reads: number = 1): Node | undefined {
    const node = this.producers.get(name);
    const matches = node && operatorKey(node) === key && node.outputs[0] === name;
    return matches && this.readers.get(name)?.length === reads ? node : undefined;
  }

  reader(key: string, name: string): Node | undefined {
    return this.readers.get(name)?.find((node) => node && operatorKey(node) === key);
  }
}
