import { CUSTOM_SHAPES } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { InputError } from '../../../graph/errors.js';
import type { Graph, Node } from '../../../graph/model.js';
import { upgradeRules } from '../../../graph/opset/upgrade.js';
import { ANY } from '../../../graph/rewrite/pattern.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import { rule, type Results } from '../../../graph/rewrite/rule.js';
import { findLowering } from '../../lowerings/index.js';
import { checkOperator, describeOperator, lowerOperator } from '../../lowerings/lower-operator.js';
import type { Dialect, Operator } from '../../network/operator.js';
import { Problems } from '../../network/problems.js';
import { markedDialect } from '../graph-def/dialect.js';
import { atenOperator, bareOperator, restoreChannelAxis, TRANSLATIONS, type Export } from './operators.js';
import { REPAIRS } from './repairs.js';

const ADVICE =
  "Dragon's exporter loses operators and arguments. Convert the GraphDef and weights if you have them.";

function operatorOf(node: Node, context: Export): Operator | undefined {
  const aten = atenOperator(node);
  if (aten) restoreChannelAxis(aten, context);
  const bare = aten ? undefined : bareOperator(node, context.dialect);
  const lostArguments = Object.keys((bare && findLowering(bare.type, context.dialect)?.args) ?? {});
  if (lostArguments.length > 0) {
    context.warn(`the export lost its arguments, so defaults are assumed for ${lostArguments.join(', ')}`);
  }
  return aten ?? bare ?? (node.domain ? undefined : TRANSLATIONS.get(node.opType)?.(node, context));
}

/** Lowers Dragon's operators, and mends and upgrades the other nodes, in place. Gives the warnings. */
export function lowerNodes(graph: Graph, opset: number, dialect: Dialect): string[] {
  const operators: Operator[] = [];
  const problems = new Problems();
  const warnings: string[] = [];
  // The outputs of operators that could not be lowered, and all that depends on them.
  const lost = new Set<string>();

  const contextOf = (g: GraphBuilder, { name, opType, outputs }: Node): Export => {
    const label = describeOperator({ name, type: opType, inputs: [], outputs, args: new Map() });
    return {
      dialect,
      dimsOf: (tensor) => (g.has(tensor) ? g.value(tensor).dims : undefined),
      warn: (message) => warnings.push(`${label}: ${message}.`),
    };
  };
  const isSound = (operator: Operator): boolean => {
    operators.push(operator);
    const found = checkOperator(operator, markedDialect(operator) ?? dialect).problems;
    for (const problem of found) problems.add(operator, problem, ADVICE);
    return found.length === 0;
  };
  const lower = (g: GraphBuilder, operator: Operator): Results => {
    if (operator.outputs.some((name) => g.has(name)))
      throw new InputError(`${describeOperator(operator)} writes a tensor that exists already.`);
    return lowerOperator(g, operator, {
      dialect: markedDialect(operator) ?? dialect,
      tensor: (name) => g.value(name),
      warn: (message) => warnings.push(message),
    });
  };

  const dragons = rule(ANY, ({ g, node }) => {
    const operator = operatorOf(node, contextOf(g, node));
    if ((!operator || isSound(operator)) && !node.inputs.some((name) => lost.has(name)))
      return operator && lower(g, operator);
    for (const name of node.outputs) if (name) lost.add(name);
    return [];
  });
  const repairs = Array.from(REPAIRS, ([op, repair]) =>
    rule(op, ({ g, node, apply }) => {
      const version = repair(node, contextOf(g, node), g) ?? opset;
      return apply([...upgradeRules(version), rule(ANY, ({ inputs, emit }) => emit(node.opType, inputs))]);
    }),
  );
  rewrite(graph, [dragons, ...repairs, ...upgradeRules(opset)], { shapes: CUSTOM_SHAPES, subgraphs: true });
  problems.throwIfAny(graph.name, operators);
  return warnings;
}
