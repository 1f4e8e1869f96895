import { builderFor } from '../../../custom-ops/definitions/index.js';
import { InputError, quote } from '../../../graph/errors.js';
import { readTrainingInfo } from '../../../graph/metadata/training-info.js';
import type { Model } from '../../../graph/model.js';
import { checkOptions, NON_NEGATIVE, quoteAll } from '../../../graph/option-checks.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { integerWeights, rolesOf, type Role } from './roles.js';
import { isSelected, select, type Precedent, type Selection } from './selection.js';
import type { Provenance } from './stored.js';
import type { Copy } from './ties.js';

/** Factors on the optimizer's learning rate and weight decay. */
export interface Multipliers {
  learningRate?: number;
  weightDecay?: number;
}

export interface Parameter extends Required<Multipliers> {
  name: string;
}

/** Whether a weight is trained, and why. */
export interface WeightDecision {
  readonly name: string;
  readonly type: DataType;
  readonly dims: readonly number[];
  readonly trained: boolean;
  readonly reason: string;
}

export interface ParameterOptions {
  /** The weights to train. By default those that the Dragon graph recorded, else those taken for parameters. */
  wrt?: Selection;
  /** Weights to leave as they are. */
  frozen?: Selection;
  /** Weights to train as well, though they were taken for buffers or constants. */
  unfrozen?: Selection;
  /** These replace the factors that the Dragon graph recorded. */
  multipliers?: Record<string, Multipliers> | ((name: string) => Multipliers | undefined);
}

/** What the choice is made from. */
interface Subject {
  model: Model;
  losses: readonly string[];
  statistics: readonly string[];
  provenance: Provenance;
  precedent?: Precedent;
}

type Verdict = Pick<Role, 'trained' | 'reason'>;

function multipliersOf(
  { multipliers = {} }: ParameterOptions,
  weights: string[],
): (name: string) => Multipliers {
  const table = new Map(Object.entries(multipliers));
  select('multipliers', [...table.keys()], weights);
  return (name) => {
    const given = (typeof multipliers === 'function' ? multipliers(name) : table.get(name)) ?? {};
    checkOptions(`multipliers[${quote(name)}]`, given, {
      learningRate: NON_NEGATIVE,
      weightDecay: NON_NEGATIVE,
    });
    return given;
  };
}

/** Says why a tensor that the user named cannot be trained by that name. */
function checkNamed(
  option: string,
  selection: Selection = [],
  { statistics }: Subject,
  integers: string[],
): void {
  for (const name of selection.filter((entry) => typeof entry === 'string')) {
    const fault =
      (statistics.includes(name) && 'is a running statistic, which advances by itself') ||
      (integers.includes(name) && 'holds integers, which have no gradient');
    if (fault) throw new InputError(`${quote(name)} ${fault}. Leave it out of ${option}.`);
  }
}

/** The roles, as the options overrule them. */
function verdictsOf(
  roles: Map<string, Role>,
  { statistics, provenance, precedent }: Subject,
  options: ParameterOptions,
): Map<string, Verdict> {
  const weights = [...roles.keys()];
  const reached = weights.filter((name) => roles.get(name)!.reached && !statistics.includes(name));
  const usual = reached.filter((name) => roles.get(name)!.trained);
  const verdicts = new Map<string, Verdict>(roles);
  const decide = (names: readonly string[], trained: boolean, reason: string): void => {
    for (const name of names) verdicts.set(name, { trained, reason });
  };
  const follow = (option: 'wrt' | 'unfrozen' | 'frozen', pools?: string[][]): void => {
    const trained = option !== 'frozen';
    // A resumed run keeps what its checkpoint did with a weight that is selected only under another name.
    const aliasesOf = (name: string): readonly string[] =>
      precedent?.trains(name) === !trained ? [] : (provenance.aliases.get(name) ?? []);
    decide(select(option, options[option], weights, pools, aliasesOf), trained, `listed in ${option}`);
  };
  if (options.wrt) decide(usual, false, 'not listed in wrt');
  // A pattern for a whole module is not meant for its buffers.
  follow('wrt', [usual, reached]);
  follow('unfrozen', [reached]);
  follow('frozen');
  decide(statistics, false, 'a running statistic, which advances by itself');
  return verdicts;
}

function listDecisions(
  g: TypedGraph,
  verdicts: Map<string, Verdict>,
  copies: readonly Copy[],
): WeightDecision[] {
  const all = new Map(verdicts);
  for (const { name, original, tied } of copies.filter(({ name }) => g.has(name))) {
    const { trained, reason } = all.get(tied ? original : name)!;
    const apart = trained ? `${reason}; equal to ${quote(original)}, but trained apart` : reason;
    all.set(name, { trained, reason: tied ? `tied to ${quote(original)}` : apart });
  }
  return Array.from(all, ([name, { trained, reason }]) => {
    const { type, dims } = g.value(name);
    return Object.freeze({ name, type, dims: Object.freeze([...(dims as number[])]), trained, reason });
  });
}

export function chooseParameters(
  subject: Subject,
  options: ParameterOptions,
): { parameters: Parameter[]; weights: readonly WeightDecision[] } {
  const { model, losses, provenance, precedent } = subject;
  const g = builderFor(model.graph);
  const integers = integerWeights(g);
  for (const option of ['wrt', 'unfrozen'] as const) checkNamed(option, options[option], subject, integers);
  const verdicts = verdictsOf(rolesOf(g, model, losses, provenance, precedent), subject, options);

  const recorded = new Map(readTrainingInfo(model)?.parameters.map((entry) => [entry.name, entry]));
  const givenFor = multipliersOf(options, [...verdicts.keys()]);
  const parameters: Parameter[] = [];
  for (const [name] of [...verdicts].filter(([, { trained }]) => trained)) {
    const [given, fromFile] = [givenFor(name), recorded.get(name)];
    // Naming a weight thaws it, even if its graph froze it with a rate of zero.
    const isNamed = options.wrt || isSelected(name, options.unfrozen);
    const learningRate =
      given.learningRate ?? (isNamed ? fromFile?.learningRate || 1 : fromFile?.learningRate) ?? 1;
    const weightDecay = given.weightDecay ?? fromFile?.weightDecay ?? 1;
    if (learningRate > 0) parameters.push({ name, learningRate, weightDecay });
    else verdicts.set(name, { trained: false, reason: 'its learning rate is 0' });
  }
  for (const name of integers)
    verdicts.set(name, { trained: false, reason: 'holds integers, which have no gradient' });
  const weights = Object.freeze(listDecisions(g, verdicts, provenance.copies));
  if (parameters.length > 0) return { parameters, weights };
  const reasons = [...new Set(weights.map(({ reason }) => reason))].map(
    (shared) =>
      ` ${quoteAll(weights.filter(({ reason }) => reason === shared).map(({ name }) => name))}: ${shared}.`,
  );
  throw new InputError(
    `There is nothing to train: ${quoteAll(losses)} depends on no weight that is not frozen.${reasons.join('')}`,
  );
}
