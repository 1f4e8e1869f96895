// The one way to rewrite a graph: it is built again node by node, and a table of rules says what differs.
import { GraphBuilder } from '../builder.js';
import { allNodes, definedNames, isPlainCopy, readersOf, renameTensors, subgraphsOf } from '../edit.js';
import type { Graph, Node, TensorType, Value } from '../model.js';
import { NamePool } from '../name-pool.js';
import { formalTypes } from '../shapes/control-flow.js';
import { withoutPrivateDims } from '../shapes/dims.js';
import { operatorKey, type ShapeRules } from '../shapes/rule.js';
import { ANY, matchPattern, operatorsOf, type Neighbours } from './pattern.js';
import type { Match, Results, Rule } from './rule.js';

export interface RewriteOptions {
  /** For operators outside standard ONNX. */
  shapes?: ShapeRules;
  /** Also rewrites the bodies of If, Loop and Scan. */
  subgraphs?: boolean;
  /** By default every tensor keeps its name, at the cost of an Identity where two become one. */
  keepNames?: boolean;
}

export interface Rewritten {
  /** Without `keepNames`, it can continue the graph. */
  g: GraphBuilder;
  /** Without `keepNames`, the tensor that took the place of each that was replaced. */
  aliases: ReadonlyMap<string, string>;
}

/**
 * Replaces each node, in place, by the first rule that takes it. A pattern sees the inputs of a node as they were
 * rewritten, and its readers as they were. Nodes that a rule made needless stay until the graph is pruned.
 */
export function rewrite(graph: Graph, rules: readonly Rule[], options: RewriteOptions = {}): Rewritten {
  return new Pass(graph, rules, options).run();
}

class Pass implements Neighbours {
  private readonly g: GraphBuilder;
  private readonly nodes: Node[];
  private readonly originals: Set<string>;
  private readonly readers: Map<string, (Node | undefined)[]>;
  private readonly rulesByOperator = new Map<string, Rule[]>();
  private readonly pending = new Map<Node, () => Results>();
  private readonly aliases = new Map<string, string>();
  /** By the name of a new tensor, the Identity that gives it an old name until the two are merged at the end. */
  private readonly bridges = new Map<string, Node>();

  constructor(
    graph: Graph,
    private readonly rules: readonly Rule[],
    private readonly options: RewriteOptions,
    outer?: GraphBuilder,
  ) {
    this.originals = new Set(definedNames(graph));
    for (const node of allNodes(graph.nodes))
      for (const name of subgraphsOf(node).flatMap(definedNames)) this.originals.add(name);
    this.nodes = graph.nodes;
    this.readers = readersOf(graph);
    graph.nodes = [];
    this.g = new GraphBuilder(graph, options.shapes, outer);
    this.g.names.reserve(this.originals);
  }

  run(): Rewritten {
    const { g, aliases } = this;
    for (const node of this.nodes) {
      node.inputs = node.inputs.map((name) => aliases.get(name) ?? name);
      for (const body of subgraphsOf(node)) {
        if (aliases.size > 0) renameTensors(body, aliases);
        if (this.options.subgraphs) this.rewriteBody(node, body);
      }
      const results = g.scope(
        node.name,
        () => this.pending.get(node)?.() ?? this.apply(this.rulesFor(node), node),
      );
      if (results) this.bind(node, [results].flat());
      else g.append(node);
    }
    this.finish();
    return { g, aliases };
  }

  producerOf(tensor: string): Node | undefined {
    const node = this.g.producerOf(tensor);
    if (node?.outputs[0] !== tensor) return undefined;
    return isPlainCopy(node) ? this.producerOf(node.inputs[0]) : node;
  }

  readersOf(tensor: string): (Node | undefined)[] {
    return (this.readers.get(tensor) ?? []).map((node) =>
      node && this.pending.has(node) ? undefined : node,
    );
  }

  /** What a body leaves unsaid of its inputs and outputs is filled in. */
  private rewriteBody(node: Node, body: Graph): void {
    const given = formalTypes(
      node,
      node.inputs.map((name) => (name ? this.g.value(name) : undefined)),
    );
    const filled = (value: Value, known: TensorType | undefined): Value =>
      value.dims || !known
        ? value
        : { name: value.name, type: known.type, dims: withoutPrivateDims(known.dims) };
    body.inputs = body.inputs.map((input, i) => filled(input, given[i]));
    const { g } = new Pass(body, this.rules, this.options, this.g).run();
    body.outputs = body.outputs.map((output) => filled(output, g.value(output.name)));
  }

  private rulesFor(node: Node): Rule[] {
    const key = operatorKey(node);
    if (!this.rulesByOperator.has(key)) {
      const fits = ({ pattern }: Rule): boolean =>
        operatorsOf(pattern).some((op) => op === key || op === ANY);
      this.rulesByOperator.set(key, this.rules.filter(fits));
    }
    return this.rulesByOperator.get(key)!;
  }

  private apply(rules: readonly Rule[], node: Node): Results | undefined {
    for (const { pattern, replace } of rules) {
      const nodes = matchPattern(pattern, node, this);
      const results = nodes && replace(this.matchOf(nodes));
      if (results) return results;
    }
    return undefined;
  }

  private matchOf(nodes: readonly Node[]): Match {
    const { g } = this;
    const [node] = nodes;
    return {
      g,
      node,
      nodes,
      get inputs() {
        return node.inputs.map((name) => (name ? g.value(name) : undefined)) as Value[];
      },
      emit: (opType, inputs, changes) => {
        const { domain, name, outputs, doc, attributes } = node;
        const options = { domain, name: name || outputs[0], outputs, doc };
        return g.ops(opType, inputs, { ...attributes, ...changes }, options);
      },
      replaceLater: (reader, build) => this.pending.set(reader, build),
      apply: (rules) => this.apply(rules, node),
    };
  }

  /** Lets the nodes that read the outputs of `node` find `results`. */
  private bind(node: Node, results: readonly (Value | undefined)[]): void {
    const { g } = this;
    node.outputs.forEach((name, i) => {
      const result = results[i];
      if (!name || !result || result.name === name) return;
      if (this.options.keepNames === false) return void this.aliases.set(name, result.name);
      g.op('Identity', [result], {}, { outputs: [name], name: `${node.name}/Identity` });
      const isNew = !this.originals.has(result.name) && g.producerOf(result.name) && !g.constantOf(result);
      if (isNew && !this.bridges.has(result.name)) this.bridges.set(result.name, g.graph.nodes.at(-1)!);
    });
  }

  private finish(): void {
    const { graph } = this.g;
    const bridges = new Set(this.bridges.values());
    graph.nodes = graph.nodes.filter((node) => !bridges.has(node));
    if (bridges.size > 0)
      renameTensors(graph, new Map(Array.from(this.bridges, ([name, { outputs }]) => [name, outputs[0]])));
    // A tensor that changed hands may have been described twice.
    graph.valueInfo = [...new Map(graph.valueInfo.map((value) => [value.name, value])).values()];
    // A new node may have taken the name of one that came later, and onnxruntime refuses twins.
    const names = new NamePool();
    for (const node of graph.nodes) node.name &&= names.claim(node.name);
  }
}
