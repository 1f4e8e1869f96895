import { isCustomDomain } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { InputError, printable, quote } from '../../graph/errors.js';
import { ALWAYS_TRAIN } from '../../graph/metadata/training-info.js';
import type { Value } from '../../graph/model.js';
import type { Dialect, Operator } from '../network/operator.js';
import { parseArguments, type Arguments, type Schema } from './arguments.js';
import { findLowering, loweringOf } from './index.js';
import type { Lowering } from './lowering.js';
import { LoweringContext, type Surroundings } from './context.js';

/** An operator with its lowering and its arguments, read and found sound. */
export interface CheckedOperator {
  operator: Operator;
  lowering: Lowering;
  args: Arguments<Schema>;
}

export const UNSUPPORTED = 'unsupported operator';

export function isSupported(type: string, dialect: Dialect): boolean {
  return findLowering(type, dialect) !== undefined;
}

function nameOf({ name, outputs }: Operator): string {
  return name || (outputs.find(Boolean) ?? '');
}

export function describeOperator(operator: Operator): string {
  const { type } = operator.layer ?? operator;
  return `${printable(type.slice(0, 80)) || 'operator with no type'} ${quote(nameOf(operator))}`;
}

function arityProblems({ inputs }: Operator, { inputs: [least, most] = [1, 1] }: Lowering): string[] {
  if (inputs.length >= least && inputs.length <= most) return [];
  const wanted = least === most ? least : most === Infinity ? `${least} or more` : `${least} to ${most}`;
  return [`it takes ${wanted} input${most === 1 ? '' : 's'}, not ${inputs.length}`];
}

/** All that can be found wrong with an operator without knowing its tensors. */
export function checkOperator(
  operator: Operator,
  dialect: Dialect,
): { checked?: CheckedOperator; problems: string[] } {
  if (operator.faults) return { problems: operator.faults };
  const lowering = loweringOf(operator, dialect);
  if (!lowering) return { problems: [UNSUPPORTED] };
  const { args, problems } = parseArguments(operator, lowering.args ?? {});
  const phase = operator.args.get('phase');
  if (phase && phase !== 'TRAIN' && phase !== 'TEST') problems.push("'phase' must be TRAIN or TEST");
  problems.push(...arityProblems(operator, lowering));
  return { checked: problems.length === 0 ? { operator, lowering, args } : undefined, problems };
}

/** Adds the operator's nodes to `g`. Gives a value for each of its outputs. */
export function emitOperator(
  g: GraphBuilder,
  { operator, lowering, args }: CheckedOperator,
  around: Surroundings,
): Value[] {
  return g.scope(nameOf(operator), () => {
    const firstNode = g.graph.nodes.length;
    const context = new LoweringContext(g, operator, around, lowering.viaFloat32 ?? []);
    const results = [lowering.lower(g, context, args)].flat();
    const named = operator.outputs.findLastIndex(Boolean) + 1;
    if (named > results.length) context.fail(`it has ${named} outputs, but gives only ${results.length}`);
    if (context.alwaysTrains) {
      for (const node of g.graph.nodes.slice(firstNode))
        if (isCustomDomain(node.domain)) node.doc = ALWAYS_TRAIN;
    }
    const { originalType } = context;
    if (originalType === 'float64') around.warn('float64 data is computed in float32 here');
    return results.map((result) => (originalType ? g.cast(result, originalType) : result));
  });
}

/** Problems are clauses; the builder's own errors are sentences. */
export function asClause(message: string): string {
  return message.replace(/\.$/, '').replace(/^[A-Z](?=[a-z]+ )/, (initial) => initial.toLowerCase());
}

/** Lowers one operator of the test phase into a graph that has its tensors already. */
export function lowerOperator(
  g: GraphBuilder,
  operator: Operator,
  {
    dialect,
    tensor,
    warn,
    notes,
  }: { dialect: Dialect; tensor: (name: string) => Value } & Pick<Surroundings, 'warn' | 'notes'>,
): Value[] {
  const label = describeOperator(operator);
  const { checked, problems } = checkOperator(operator, dialect);
  if (!checked) throw new InputError(`${label}: ${problems.join('; ')}.`);
  try {
    return emitOperator(g, checked, {
      tensors: { read: tensor, peek: tensor, readWeight: tensor },
      phase: 'test',
      notes,
      stream: g.graph.nodes.length,
      warn: (message) => warn(`${label}: ${message}.`),
    });
  } catch (cause) {
    if (!(cause instanceof InputError)) throw cause;
    throw new InputError(`${label}: ${asClause(cause.message)}.`, { cause });
  }
}
