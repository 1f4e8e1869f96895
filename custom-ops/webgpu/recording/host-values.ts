/** The tensors that follow from shapes and constants alone. They are worked out on the CPU, once for each set of shapes. */
import { emptyGraph, readsOf } from '../../../graph/edit.js';
import type { Graph, Node } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import type { Facts } from '../../../graph/shapes/rule.js';
import { elementCount, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';

/** Runs a graph that has no inputs. */
export type Evaluate = (graph: Graph) => Promise<Record<string, TensorData>>;

/** The tensor that shape inference has seen through. It counts in doubles, which are exact only so far. */
function folded({ type, dims, contents }: Facts): TensorData | undefined {
  if (!isStatic(dims) || !isStatic(contents) || contents.length !== elementCount(dims)) return undefined;
  return contents.every(Number.isSafeInteger) ? tensorOf(type, dims, contents) : undefined;
}

/** Most of them are lists of sizes, which inference gives. The others are put off, and left to onnxruntime together. */
export class HostValues {
  private readonly values: Map<string, TensorData>;
  private readonly awaited = new Map<string, Facts>();
  private nodes: Node[] = [];

  constructor(
    constants: ReadonlyMap<string, TensorData>,
    private readonly evaluate: Evaluate,
  ) {
    this.values = new Map(constants);
  }

  has(name: string): boolean {
    return this.values.has(name) || this.awaited.has(name);
  }

  /** Undefined until it is settled. */
  get(name: string): TensorData | undefined {
    return this.values.get(name);
  }

  /** Takes the node if inference alone has found its result. */
  fold({ outputs }: Node, [facts]: readonly Facts[]): boolean {
    const value = outputs.length === 1 && facts && folded(facts);
    if (value) this.values.set(outputs[0], value);
    return !!value;
  }

  putOff(node: Node, results: readonly Facts[]): void {
    this.nodes.push(node);
    node.outputs.forEach((name, i) => name && this.awaited.set(name, results[i]));
  }

  /** Computes all that was put off, if any of these is among it. */
  async settle(names: readonly string[] = [...this.awaited.keys()]): Promise<void> {
    if (!names.some((name) => this.awaited.has(name))) return;
    const graph = { ...emptyGraph(), nodes: this.nodes };
    for (const name of this.nodes.flatMap(readsOf))
      if (this.values.has(name)) graph.initializers.set(name, this.values.get(name)!);
    graph.outputs = [...this.awaited].map(([name, { type }]) => ({ name, type }));
    this.nodes = [];
    this.awaited.clear();
    for (const [name, value] of Object.entries(await this.evaluate(graph))) this.values.set(name, value);
  }
}
