import { builderFor } from '../../custom-ops/definitions/index.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { readTrainingInfo } from '../../graph/training-info.js';
import { reachedParameters, upstreamOf } from '../autodiff/flow.js';
import { checkOptions, NON_NEGATIVE, quoteAll } from '../../graph/option-checks.js';
import { weightsOf } from './master-weights.js';

/** Factors on the optimizer's learning rate and weight decay. */
export interface Multipliers {
  learningRate?: number;
  weightDecay?: number;
}

export interface Parameter extends Required<Multipliers> {
  name: string;
}

/** Exact names, or patterns. */
type Selection = readonly (string | RegExp)[];

export interface ParameterOptions {
  /** The weights to train. By default those that the Dragon graph recorded, else all that the loss depends on. */
  wrt?: Selection;
  /** Weights to leave as they are. */
  frozen?: Selection;
  /** These replace the factors that the Dragon graph recorded. */
  multipliers?: Record<string, Multipliers> | ((name: string) => Multipliers | undefined);
}

/** A name may be any of `weights`; a pattern picks among `candidates`. */
function select(option: string, selection: Selection, weights: string[], candidates: string[]): string[] {
  return selection.flatMap((entry) => {
    const isName = typeof entry === 'string';
    const pool = isName ? weights : candidates;
    const found = pool.filter((name) => (isName ? name === entry : name.search(entry) >= 0));
    if (found.length > 0) return found;
    throw new InputError(`${option}: ${quote(String(entry))} matches none of the weights ${quoteAll(pool)}.`);
  });
}

function checkTrainable(name: string, statistics: readonly string[]): void {
  if (!statistics.includes(name)) return;
  throw new InputError(
    `${quote(name)} is a running statistic, which advances by itself. Leave it out of wrt.`,
  );
}

function multipliersOf(
  { multipliers = {} }: ParameterOptions,
  weights: string[],
): (name: string) => Multipliers {
  const table = new Map(Object.entries(multipliers));
  select('multipliers', [...table.keys()], weights, weights);
  return (name) => {
    const given = (typeof multipliers === 'function' ? multipliers(name) : table.get(name)) ?? {};
    checkOptions(`multipliers[${quote(name)}]`, given, {
      learningRate: NON_NEGATIVE,
      weightDecay: NON_NEGATIVE,
    });
    return given;
  };
}

export function chooseParameters(
  model: Model,
  losses: readonly string[],
  statistics: readonly string[],
  options: ParameterOptions,
): Parameter[] {
  const g = builderFor(model.graph);
  const weights = [...weightsOf(model).keys()];
  const reached = reachedParameters(g, losses).filter((name) => !statistics.includes(name));
  const upstream = upstreamOf(g, losses);
  const recorded = new Map(readTrainingInfo(model)?.parameters.map((entry) => [entry.name, entry]));
  const usual =
    recorded.size > 0 ? weights.filter((name) => recorded.has(name) && upstream.has(name)) : reached;
  const wanted = new Set(options.wrt ? select('wrt', options.wrt, weights, reached) : usual);
  for (const name of wanted) checkTrainable(name, statistics);
  for (const name of select('frozen', options.frozen ?? [], weights, weights)) wanted.delete(name);

  const givenFor = multipliersOf(options, weights);
  const parameters = [...wanted]
    .map((name) => {
      const [given, fromFile] = [givenFor(name), recorded.get(name)];
      // Naming a weight in wrt thaws it, even if its graph froze it with a rate of zero.
      const recordedRate = options.wrt ? fromFile?.learningRate || 1 : fromFile?.learningRate;
      return {
        name,
        learningRate: given.learningRate ?? recordedRate ?? 1,
        weightDecay: given.weightDecay ?? fromFile?.weightDecay ?? 1,
      };
    })
    .filter(({ learningRate }) => learningRate > 0);
  if (parameters.length > 0) return parameters;
  throw new InputError(
    `There is nothing to train: ${quoteAll(losses)} depends on no weight that is not frozen.`,
  );
}
