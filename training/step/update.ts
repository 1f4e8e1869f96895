import { NO_STEP_OPS, type StepOps } from '../../custom-ops/definitions/step/index.js';
import { LIST_PAGE, listSumOfSquares } from '../../custom-ops/definitions/step/updates.js';
import { groupBy } from '../../data/group-by.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { fusedUpdate, hasFusedUpdate, hasListUpdate, listUpdate } from './fusions/index.js';
import type { Operands, Optimizer, Pending, Trial } from './optimizers.js';
import { pack, sizeOf, unpack } from './packing.js';

function times(g: GraphBuilder, x: Value, factor: number): Value {
  return factor === 1 ? x : g.mul(x, factor);
}

function clipped(g: GraphBuilder, gradient: Value, limit: number): Value {
  if (limit === 0) return gradient;
  const norm = g.sqrt(g.reduce('ReduceSumSquare', gradient));
  return g.mul(gradient, g.div(limit, g.max(norm, limit)));
}

type Rates = Pick<Operands, 'rate' | 'correction'>;

/** Up to this size, starting a kernel costs more than copying the parameter in and out of a list. */
const LARGEST_PACKED = 2 ** 16;

/** A list must fit in one binding of 128 MiB. Half of that keeps down the memory that its gradients hold. */
const LONGEST_LIST = 2 ** 24;

/** Neighbours share a list, since their gradients are made at about the same time. */
function listsOf(all: readonly Pending[]): Pending[][] {
  const lists: Pending[][] = [];
  let room = 0;
  for (const one of all) {
    const length = Math.max(Math.ceil(sizeOf(one.weight) / LIST_PAGE), 1) * LIST_PAGE;
    if (length > room) [lists[lists.length], room] = [[], LONGEST_LIST];
    lists.at(-1)!.push(one);
    room -= length;
  }
  return lists;
}

/** Decay, then the optimizer's own rule. */
function advance(
  g: GraphBuilder,
  optimizer: Optimizer,
  { parameter, weight, gradient, slots }: Pending,
  rates: Rates,
  stepOps: StepOps,
): Trial {
  const { algorithm, settings } = optimizer;
  const rate = times(g, g.cast(rates.rate, weight.type), parameter.learningRate);
  const correction = g.cast(rates.correction, weight.type);
  const decay = settings.weightDecay * parameter.weightDecay;
  if (hasFusedUpdate(stepOps) && weight.type === 'float32')
    return fusedUpdate(g, optimizer, weight, decay, { gradient, slots, rate, correction }, stepOps);

  let decayed = weight;
  if (decay > 0 && algorithm.decouplesDecay) decayed = g.mul(weight, g.sub(1, g.mul(rate, decay)));
  else if (decay > 0) gradient = g.add(gradient, g.mul(weight, decay));
  const advanced = algorithm.advance(g, settings, { gradient, slots, rate, correction });
  const next = g.sub(decayed, advanced.change);
  return { witness: g.sum(next), commit: () => [next, ...advanced.slots], inPlace: false };
}

/** One update for parameters that have the same settings. */
function advanceTogether(
  g: GraphBuilder,
  optimizer: Optimizer,
  group: readonly Pending[],
  rates: Rates,
): Trial[] {
  const packed = (part: (member: Pending) => Value): Value => pack(g, group.map(part));
  const all = {
    parameter: group[0].parameter,
    weight: packed(({ weight }) => weight),
    gradient: packed(({ gradient }) => gradient),
    slots: group[0].slots.map((_, slot) => packed(({ slots }) => slots[slot])),
  };
  const { witness, commit } = advance(g, optimizer, all, rates, NO_STEP_OPS);
  const states = commit(witness).map((list) =>
    unpack(
      g,
      list,
      group.map(({ weight }) => weight),
    ),
  );
  return group.map((_, member) => ({
    witness,
    commit: () => states.map((state) => state[member]),
    inPlace: false,
  }));
}

/** The one factor on all gradients that brings their joint norm after `scaleGradient` within the limit, if there is one. */
function globalClip(
  g: GraphBuilder,
  { settings }: Optimizer,
  lists: readonly Pending[][],
  others: readonly Pending[],
): Value | undefined {
  if (settings.clipGlobalNorm === 0) return undefined;
  const limit = settings.clipGlobalNorm / settings.scaleGradient;
  const squares = [
    ...lists.map(
      (list) =>
        listSumOfSquares.call(
          g,
          list.map(({ gradient }) => gradient),
          {},
        )[0],
    ),
    ...others.map(({ gradient }) => g.cast(g.reduce('ReduceSumSquare', gradient), 'float32')),
  ];
  const norm = g.sqrt(squares.reduce((total, square) => g.add(total, square)));
  return g.div(limit, g.max(norm, limit));
}

/** The update of each parameter: the global clip, and then in Dragon's order scale, clip, decay and the optimizer's rule. */
export function updateParameters(
  g: GraphBuilder,
  optimizer: Optimizer,
  given: readonly Pending[],
  rates: Rates,
  stepOps: StepOps,
): Trial[] {
  const { scaleGradient, clipGradient, weightDecay } = optimizer.settings;
  const inScope = <T>({ parameter }: Pending, build: () => T): T =>
    g.scope(`${parameter.name}/update`, build);
  const isListed = ({ weight }: Pending): boolean => hasListUpdate(stepOps) && weight.type === 'float32';
  const [lists, others] = [listsOf(given.filter(isListed)), given.filter((one) => !isListed(one))];
  const factor = g.scope('clip', () => globalClip(g, optimizer, lists, others));
  const limited = (one: Pending): Pending =>
    inScope(one, () => {
      const whole = factor ? g.mul(one.gradient, g.cast(factor, one.gradient.type)) : one.gradient;
      return { ...one, gradient: clipped(g, times(g, whole, scaleGradient), clipGradient) };
    });

  const trials = new Map<Pending, Trial>();
  for (const list of lists) {
    // Unless each gradient has a clip of its own, they share one factor, which the update applies.
    const [members, scale] =
      clipGradient === 0
        ? [list, times(g, factor ?? g.scalar(1), scaleGradient)]
        : [list.map(limited), g.scalar(1)];
    const made = inScope(list[0], () => listUpdate(g, optimizer, members, rates, scale));
    list.forEach((one, i) => trials.set(one, made[i]));
  }

  const groups = groupBy(others, (one) => {
    const { weight, parameter } = one;
    const isPacked = !hasFusedUpdate(stepOps) && sizeOf(weight) <= LARGEST_PACKED;
    return isPacked ? `${weight.type} ${parameter.learningRate} ${weightDecay * parameter.weightDecay}` : one;
  });
  for (const group of groups.values()) {
    const made = inScope(group[0], () =>
      group.length > 1
        ? advanceTogether(g, optimizer, group.map(limited), rates)
        : [advance(g, optimizer, limited(group[0]), rates, stepOps)],
    );
    group.forEach((one, i) => trials.set(one, made[i]));
  }
  return given.map((one) => trials.get(one)!);
}
