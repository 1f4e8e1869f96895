import { CUSTOM_SHAPES } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { InputError } from '../../../graph/errors.js';
import type { Graph, Node } from '../../../graph/model.js';
import { upgradeRules } from '../../../graph/opset/upgrade.js';
import { ANY } from '../../../graph/rewrite/pattern.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import { rule, type Match, type Results } from '../../../graph/rewrite/rule.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { findLowering } from '../../lowerings/index.js';
import {
  checkOperator,
  describeOperator,
  lowerOperator,
  UNSUPPORTED,
} from '../../lowerings/lower-operator.js';
import { emptyNotes } from '../../network/notes.js';
import type { Dialect, Operator } from '../../network/operator.js';
import { Problems } from '../../network/problems.js';
import { markedDialect } from '../graph-def/dialect.js';
import { operatorOf, type Clues, type Export } from './export.js';
import type { Arguments, Assumed, Guess } from './guesses.js';
import { lostArguments } from './lost-values.js';
import { atenOperator, bareOperator, TRANSLATIONS } from './operators.js';
import { REPAIRS } from './repairs.js';

const ADVICE =
  "Dragon's exporter loses operators and arguments. Convert the GraphDef and weights if you have them.";
const ASSUME_ADVICE = `${ADVICE} Otherwise give each lost argument with --assume TYPE.ARGUMENT=VALUE.`;

/** A node whose lost arguments were picked among several sets. */
export interface Choice {
  node: Node;
  type: string;
  candidates: readonly Arguments[];
  picked: Arguments;
}

export interface ExportSettings {
  opset: number;
  clues: Clues;
  assumed: Assumed;
  /** Picks for a node, named by its first output. Undefined takes the first candidate. */
  pick(output: string, candidates: readonly Arguments[]): Arguments | undefined;
}

/** One pass that lowers Dragon's operators, and mends and upgrades the other nodes. */
export class NodeLowering {
  readonly warnings: string[] = [];
  readonly guesses: Guess[] = [];
  readonly choices = new Map<string, Choice>();
  readonly notes = emptyNotes();
  /** The nodes so far, as operators. If the pass fails, the last is at fault. */
  readonly visited: Operator[] = [];
  readonly problems = new Problems();
  /** The outputs of operators that could not be lowered, and all that depends on them. */
  private readonly lost = new Set<string>();

  constructor(private readonly settings: ExportSettings) {}

  /** In place. The builder knows the shapes of the tensors that could be computed. */
  run(graph: Graph): GraphBuilder {
    const { opset } = this.settings;
    const repairs = Array.from(REPAIRS, ([op, repair]) =>
      rule(op, ({ g, node, apply }) => {
        const version = repair(node, this.contextOf(g, node), g) ?? opset;
        return apply([...upgradeRules(version), rule(ANY, ({ inputs, emit }) => emit(node.opType, inputs))]);
      }),
    );
    const rules = [rule(ANY, (match) => this.visit(match)), ...repairs, ...upgradeRules(opset)];
    return rewrite(graph, rules, { shapes: CUSTOM_SHAPES, subgraphs: true }).g;
  }

  private visit({ g, node }: Match): Results | undefined {
    const isReached = !node.inputs.some((name) => this.lost.has(name));
    this.visited.push(operatorOf(node, node.opType));
    const operator = this.translate(node, this.contextOf(g, node));
    if (operator) this.visited[this.visited.length - 1] = operator;
    if ((!operator || this.isSound(operator)) && isReached) return operator && this.lower(g, operator);
    for (const name of node.outputs) if (name) this.lost.add(name);
    return [];
  }

  private translate(node: Node, context: Export): Operator | undefined {
    const own = atenOperator(node) ?? bareOperator(node, context.clues.dialect);
    const operator = own ?? (node.domain ? undefined : TRANSLATIONS.get(node.opType)?.(node, context));
    if (!operator) return undefined;
    const schema = Object.keys(findLowering(operator.type, this.dialectOf(operator))?.args ?? {});
    const supplied = {
      ...(own && lostArguments(node, own, context)),
      ...context.assumed(operator.type, ...schema),
    };
    return { ...operator, args: new Map([...operator.args, ...Object.entries(supplied)]) };
  }

  private dialectOf(operator: Operator): Dialect {
    return markedDialect(operator) ?? this.settings.clues.dialect;
  }

  private isSound(operator: Operator): boolean {
    const { problems } = checkOperator(operator, this.dialectOf(operator));
    for (const problem of problems)
      this.problems.add(operator, problem, problem === UNSUPPORTED ? ADVICE : ASSUME_ADVICE);
    return problems.length === 0;
  }

  private lower(g: GraphBuilder, operator: Operator): Results {
    if (operator.outputs.some((name) => g.has(name)))
      throw new InputError(`${describeOperator(operator)} writes a tensor that exists already.`);
    return lowerOperator(g, operator, {
      dialect: this.dialectOf(operator),
      tensor: (name) => g.value(name),
      warn: (message) => this.warnings.push(message),
      notes: this.notes,
    });
  }

  private contextOf(g: GraphBuilder, node: Node): Export {
    const { clues, assumed, pick } = this.settings;
    return {
      clues,
      dimsOf: (tensor) => (g.has(tensor) ? g.value(tensor).dims : undefined),
      intsOf: (tensor) => {
        const contents = g.has(tensor) ? g.contentsOf(g.value(tensor)) : undefined;
        return isStatic(contents) ? contents : undefined;
      },
      isStored: (tensor) => g.graph.initializers.has(tensor),
      assumed: (type, ...names) => assumed.take(node, type, names),
      guess: (type, taken, doubt, instead) => {
        const given = assumed.take(node, type, Object.keys(taken));
        if (Object.keys(given).length === 0) this.guesses.push({ node, type, doubt, instead });
        return { ...taken, ...given };
      },
      choose: (type, all) => {
        const given = assumed.take(node, type, ['axis', 'keepdims', 'end_axis', 'drops_axis']);
        const agrees = (args: Arguments): boolean =>
          Object.entries(given).every(([name, value]) => `${args[name]}` === `${value}`);
        const candidates = all.filter(agrees);
        const picked = pick(node.outputs[0], candidates) ?? candidates[0] ?? { ...all[0], ...given };
        this.choices.set(node.outputs[0], { node, type, candidates, picked });
        return picked;
      },
    };
  }
}
