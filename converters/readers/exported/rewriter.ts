import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { definedNames } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import type { Graph, Node } from '../../../graph/model.js';
import { upgradeNode } from '../../../graph/opset/upgrade.js';
import { checkOperator, describeOperator, lowerOperator } from '../../lowerings/lower-operator.js';
import { findLowering } from '../../lowerings/index.js';
import type { Dialect, Operator } from '../../network/operator.js';
import { Problems } from '../../network/problems.js';
import { markedDialect } from '../graph-def/dialect.js';
import { atenOperator, bareOperator, restoreChannelAxis, TRANSLATIONS, type Export } from './operators.js';
import { REPAIRS } from './repairs.js';

const ADVICE =
  "Dragon's exporter loses operators and arguments. Convert the GraphDef and weights if you have them.";

/** Builds the graph again in place, node by node, so that each sees the shapes of those before it. */
export class Rewriter {
  private readonly g: GraphBuilder;
  private readonly nodes: Node[];
  private readonly operators: Operator[] = [];
  private readonly problems = new Problems();
  private readonly warnings: string[] = [];
  /** The outputs of operators that could not be lowered, and all that depends on them. */
  private readonly lost = new Set<string>();

  constructor(
    graph: Graph,
    private readonly opset: number,
    private readonly dialect: Dialect,
  ) {
    const taken = definedNames(graph);
    this.nodes = graph.nodes.splice(0);
    this.g = builderFor(graph);
    this.g.names.reserve(taken);
  }

  run(): string[] {
    for (const node of this.nodes) this.rewrite(node);
    this.problems.throwIfAny(this.g.graph.name, this.operators);
    return this.warnings;
  }

  private rewrite(node: Node): void {
    const context = this.contextOf(node);
    const operator = this.operatorOf(node, context);
    const isSound = !operator || this.check(operator);
    if (!isSound || node.inputs.some((name) => this.lost.has(name))) {
      for (const name of node.outputs) if (name) this.lost.add(name);
    } else if (operator) {
      this.lower(operator);
    } else {
      upgradeNode(this.g, node, REPAIRS.get(node.opType)?.(node, context, this.g) ?? this.opset);
    }
  }

  private contextOf({ name, opType, outputs }: Node): Export {
    const label = describeOperator({ name, type: opType, inputs: [], outputs, args: new Map() });
    return {
      dialect: this.dialect,
      dimsOf: (tensor) => (this.g.has(tensor) ? this.g.value(tensor).dims : undefined),
      warn: (message) => this.warnings.push(`${label}: ${message}.`),
    };
  }

  private operatorOf(node: Node, context: Export): Operator | undefined {
    const aten = atenOperator(node);
    if (aten) restoreChannelAxis(aten, context);
    const bare = aten ? undefined : bareOperator(node, this.dialect);
    const lostArguments = Object.keys((bare && findLowering(bare.type, this.dialect)?.args) ?? {});
    if (lostArguments.length > 0) {
      context.warn(`the export lost its arguments, so defaults are assumed for ${lostArguments.join(', ')}`);
    }
    return aten ?? bare ?? (node.domain ? undefined : TRANSLATIONS.get(node.opType)?.(node, context));
  }

  private dialectOf(operator: Operator): Dialect {
    return markedDialect(operator) ?? this.dialect;
  }

  private check(operator: Operator): boolean {
    this.operators.push(operator);
    const { problems } = checkOperator(operator, this.dialectOf(operator));
    for (const problem of problems) this.problems.add(operator, problem, ADVICE);
    return problems.length === 0;
  }

  private lower(operator: Operator): void {
    const { g } = this;
    const results = lowerOperator(g, operator, {
      dialect: this.dialectOf(operator),
      tensor: (name) => g.value(name),
      warn: (message) => this.warnings.push(message),
    });
    operator.outputs.forEach((name, i) => {
      if (g.has(name))
        throw new InputError(`${describeOperator(operator)} writes a tensor that exists already.`);
      if (name) g.op('Identity', [results[i]], {}, { outputs: [name] });
    });
  }
}
