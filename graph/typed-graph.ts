import { describeNode } from './attributes.js';
import { allNodes, definedNames, emptyGraph, isPlainCopy, subgraphsOf } from './edit.js';
import { InputError, quote } from './errors.js';
import type { Dim, Graph, Node, TensorType, Value } from './model.js';
import { NamePool } from './name-pool.js';
import { DimAlgebra, withoutPrivateDims } from './shapes/dims.js';
import { standardShapeRules } from './shapes/index.js';
import { factsOfConstant } from './shapes/layout.js';
import { operatorKey, type Facts, type ShapeRule, type ShapeRules } from './shapes/rule.js';
import { toNumbers, type TensorData } from './tensor/tensor.js';

/**
 * A growing opset-18 graph that knows the type and shape of each of its tensors.
 * A size that is open until run time is always a name here, never null, so equal sizes compare equal.
 */
export class TypedGraph {
  readonly names: NamePool;
  readonly nodeNames: NamePool;
  private readonly algebra: DimAlgebra;
  private readonly rules: Map<string, ShapeRule>;
  private readonly facts = new Map<string, Facts>();
  private readonly producers = new Map<string, Node>();
  private readonly declared: Map<string, Value>;

  /** Continues `graph` in place. `outer` is the enclosing graph of a subgraph. */
  constructor(
    readonly graph: Graph = emptyGraph(),
    extraRules: ShapeRules = {},
    private readonly outer?: TypedGraph,
  ) {
    this.names = outer?.names ?? new NamePool();
    this.nodeNames = outer?.nodeNames ?? new NamePool();
    this.algebra = outer?.algebra ?? new DimAlgebra();
    this.rules = outer?.rules ?? new Map(Object.entries({ ...standardShapeRules, ...extraRules }));
    this.declared = new Map([...graph.valueInfo, ...graph.outputs].map((value) => [value.name, value]));
    for (const input of graph.inputs) this.define(input.name, input);
    for (const [name, tensor] of graph.initializers) this.define(name, factsOfConstant(tensor));
    for (const node of graph.nodes) this.adopt(node);
  }

  /** Adds shape rules for operators outside standard ONNX. */
  learn(rules: ShapeRules): void {
    for (const [key, rule] of Object.entries(rules)) this.rules.set(key, rule);
  }

  has(name: string): boolean {
    return this.factsOf(name) !== undefined;
  }

  value(name: string): Value {
    const facts = this.factsOf(name);
    if (!facts) throw new InputError(`The graph has no tensor ${quote(name)}.`);
    return { name, type: facts.type, dims: facts.dims };
  }

  /** The node of this graph, not of an enclosing one, that writes the tensor. */
  producerOf(name: string): Node | undefined {
    return this.producers.get(name);
  }

  /** The node that computes a tensor, behind any copies of it. */
  originOf({ name }: Value): Node | undefined {
    const node = this.producers.get(name);
    return node && isPlainCopy(node) ? this.originOf(this.value(node.inputs[0])) : node;
  }

  /** The data of a Constant node or an initializer. */
  constantOf({ name }: Value): TensorData | undefined {
    return this.factsOf(name)?.constant;
  }

  /** The number in a constant of one element. */
  scalarOf(name: string): number | undefined {
    const constant = this.factsOf(name)?.constant;
    return constant?.data.length === 1 ? toNumbers(constant)[0] : undefined;
  }

  /** The elements of a short integer list or scalar, such as a shape, as far as they are known. */
  contentsOf({ name }: Value): readonly Dim[] | undefined {
    return this.factsOf(name)?.contents;
  }

  input(name: string, { type, dims }: TensorType): Value {
    this.graph.inputs.push({ name, type, dims: withoutPrivateDims(dims) });
    return this.define(name, { type, dims });
  }

  initializer(name: string, tensor: TensorData): Value {
    this.graph.initializers.set(name, tensor);
    return this.define(name, factsOfConstant(tensor));
  }

  /** Adds a finished node. `types` stands in for inference. */
  append(node: Node, types?: readonly TensorType[]): Value[] {
    const outputs = this.adopt(node, types);
    this.graph.nodes.push(node);
    return outputs;
  }

  /** Records a shape that the caller knows and inference could not see. */
  assume(value: Value, dims: readonly Dim[]): Value {
    const facts = this.factsOf(value.name)!;
    return this.define(value.name, {
      ...facts,
      dims: dims.map((dim, axis) => dim ?? facts.dims?.[axis] ?? null),
    });
  }

  private factsOf(name: string): Facts | undefined {
    return this.facts.get(name) ?? this.outer?.factsOf(name);
  }

  private define(name: string, { type, dims, contents, constant }: Facts): Value {
    this.names.reserve([name]);
    const named = dims?.map((dim) => dim ?? this.algebra.fresh());
    this.facts.set(name, { type, dims: named, contents, constant });
    return { name, type, dims: named };
  }

  private adopt(node: Node, types: readonly Facts[] = this.infer(node)): Value[] {
    for (const inner of allNodes([node])) {
      this.nodeNames.reserve([inner.name]);
      for (const body of subgraphsOf(inner)) this.names.reserve(definedNames(body));
    }
    return node.outputs.map((name, i) => {
      if (name) this.producers.set(name, node);
      const declared = this.declared.get(name);
      // An operator that we have no rule for most likely keeps its input's type.
      const facts = types[i] ?? declared ?? { type: this.factsOf(node.inputs[0])?.type ?? 'float32' };
      if (!name) return { ...facts, name };
      return this.define(name, facts.dims ? facts : { ...facts, dims: declared?.dims });
    });
  }

  private infer(node: Node): Facts[] {
    const inputs = node.inputs.map((name) => {
      const facts = this.factsOf(name);
      if (name && !facts) {
        throw new InputError(`${describeNode(node)} reads ${quote(name)}, which nothing before it defines.`);
      }
      return facts!;
    });
    try {
      const found = this.rules.get(operatorKey(node))?.({ node, inputs, algebra: this.algebra }) ?? [];
      return Array.isArray(found) ? found : [found];
    } catch (cause) {
      // Rules take a well-formed node for granted; a file need not hold one.
      if (!(cause instanceof TypeError || cause instanceof RangeError)) throw cause;
      throw new InputError(`${describeNode(node)} has missing or malformed inputs.`, { cause });
    }
  }
}
