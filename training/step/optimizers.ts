// A slot, as in TensorFlow, is a tensor that an optimizer keeps for each weight, such as its momentum.
import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import {
  ANYTHING,
  checkOptions,
  checkType,
  FRACTION,
  NAME,
  NON_NEGATIVE,
  POSITIVE,
  type Check,
} from '../../graph/option-checks.js';
import { resolveMovingAverage, type AverageShare, type MovingAverage } from './moving-average.js';
import type { Parameter } from '../prepare/weights/parameters.js';
import { resolveSchedule, type RateFactor, type Schedule } from './schedules.js';

/** What every optimizer takes. */
interface SharedOptions {
  learningRate?: number;
  weightDecay?: number;
  /** Multiplies every gradient first. */
  scaleGradient?: number;
  /** The largest L2 norm of each parameter's gradient; 0 sets no limit. */
  clipGradient?: number;
  /** The largest L2 norm of all gradients taken as one vector; 0 sets no limit. */
  clipGlobalNorm?: number;
  schedule?: Schedule;
  /** Keeps a moving average of the weights, which `evaluate` and `export` use. */
  movingAverage?: MovingAverage;
}

export type OptimizerOptions = SharedOptions &
  (
    | { type: 'sgd' | 'nesterov'; momentum?: number }
    | { type: 'rmsprop'; decay?: number; epsilon?: number }
    | { type: 'adam' | 'adamw'; beta1?: number; beta2?: number; epsilon?: number }
  );

export type OptimizerType = OptimizerOptions['type'];

const SETTING_CHECKS = {
  learningRate: NON_NEGATIVE,
  weightDecay: NON_NEGATIVE,
  scaleGradient: POSITIVE,
  clipGradient: NON_NEGATIVE,
  clipGlobalNorm: NON_NEGATIVE,
  momentum: FRACTION,
  decay: FRACTION,
  beta1: FRACTION,
  beta2: FRACTION,
  epsilon: POSITIVE,
} satisfies Record<string, Check>;

/** An algorithm may read the settings for which it has defaults. */
type Settings = Record<keyof typeof SETTING_CHECKS, number>;

/** One step of the run, as the host sees it. */
interface Moment {
  /** From 1. */
  step: number;
  rate: number;
  /** 0 before the first step. */
  previousRate: number;
}

/** What an algorithm reads for one parameter. `rate` and `correction` are scalars. */
export interface Operands {
  gradient: Value;
  slots: Value[];
  rate: Value;
  correction: Value;
}

interface Algorithm {
  defaults: Partial<Settings>;
  /** The tensors that it keeps for each parameter. Checkpoints store them under these names. */
  slots: readonly string[];
  /** Weight decay acts on the parameter itself, not through the gradient. */
  decouplesDecay?: boolean;
  /** A factor that changes from step to step. The host computes it, in double precision. */
  correction?(settings: Settings, moment: Moment): number;
  /** What to subtract from the parameter, and the new slots. */
  advance(g: GraphBuilder, settings: Settings, operands: Operands): { change: Value; slots: Value[] };
}

function movingAverage(g: GraphBuilder, decay: number, average: Value, sample: Value): Value {
  return g.add(g.mul(average, decay), g.mul(sample, 1 - decay));
}

const adam: Algorithm = {
  defaults: { learningRate: 0.001, beta1: 0.9, beta2: 0.999, epsilon: 1e-8 },
  slots: ['mean', 'mean_square'],
  correction: ({ beta1, beta2 }, { step }) => Math.sqrt(1 - beta2 ** step) / (1 - beta1 ** step),
  advance(g, { beta1, beta2, epsilon }, { gradient, slots, rate, correction }) {
    const mean = movingAverage(g, beta1, slots[0], gradient);
    const meanSquare = movingAverage(g, beta2, slots[1], g.mul(gradient, gradient));
    const change = g.div(g.mul(mean, g.mul(rate, correction)), g.add(g.sqrt(meanSquare), epsilon));
    return { change, slots: [mean, meanSquare] };
  },
};

const ALGORITHMS: Record<OptimizerType, Algorithm> = {
  sgd: {
    defaults: { momentum: 0.9 },
    slots: ['history'],
    // The history holds steps taken at the old rate, so it follows a change of rate (Goyal et al., 2017).
    correction: (_, { rate, previousRate }) => (previousRate > 0 ? rate / previousRate : 1),
    advance(g, { momentum }, { gradient, slots: [old], rate, correction }) {
      const history = g.add(g.mul(old, g.mul(correction, momentum)), g.mul(gradient, rate));
      return { change: history, slots: [history] };
    },
  },
  nesterov: {
    defaults: { momentum: 0.9 },
    slots: ['history'],
    advance(g, { momentum }, { gradient, slots: [old], rate }) {
      const carried = g.mul(old, momentum);
      const history = g.add(carried, g.mul(gradient, rate));
      return { change: g.sub(g.mul(history, 1 + momentum), carried), slots: [history] };
    },
  },
  rmsprop: {
    defaults: { decay: 0.9, epsilon: 1e-8 },
    slots: ['mean_square'],
    advance(g, { decay, epsilon }, { gradient, slots: [old], rate }) {
      const meanSquare = movingAverage(g, decay, old, g.mul(gradient, gradient));
      return {
        change: g.div(g.mul(gradient, rate), g.add(g.sqrt(meanSquare), epsilon)),
        slots: [meanSquare],
      };
    },
  },
  adam,
  adamw: { ...adam, defaults: { ...adam.defaults, weightDecay: 0.01 }, decouplesDecay: true },
};

export const OPTIMIZER_TYPES = Object.keys(ALGORITHMS) as OptimizerType[];

/** The slots of any optimizer. */
export const SLOTS = [...new Set(Object.values(ALGORITHMS).flatMap(({ slots }) => slots))];

const SHARED_DEFAULTS = {
  learningRate: 0.01,
  weightDecay: 0,
  scaleGradient: 1,
  clipGradient: 0,
  clipGlobalNorm: 0,
};

/** A parameter, and what its update reads. */
export interface Pending extends Pick<Operands, 'gradient' | 'slots'> {
  parameter: Parameter;
  weight: Value;
}

/** One parameter's update, before it is known whether the whole step is finite. */
export interface Trial {
  /** A small tensor that is finite only if the new weight is. */
  witness: Value;
  /** The new weight, then the new slots. */
  commit(report: Value): Value[];
  /** They equal the old ones unless the report is finite, so they may be written over those. */
  inPlace: boolean;
}

export interface Optimizer {
  type: OptimizerType;
  algorithm: Algorithm;
  settings: Settings;
  schedule: RateFactor;
  /** Absent where no moving average is kept. */
  averageShare?: AverageShare;
}

export function resolveOptimizer(options: OptimizerOptions = { type: 'sgd' }, isForFit?: boolean): Optimizer {
  checkType('optimizer', options, ALGORITHMS);
  const algorithm = ALGORITHMS[options.type];
  const defaults = { ...SHARED_DEFAULTS, ...algorithm.defaults };
  const checks = Object.entries(SETTING_CHECKS).filter(([key]) => key in defaults);
  checkOptions('optimizer', options, {
    type: NAME,
    ...Object.fromEntries(checks),
    schedule: ANYTHING,
    movingAverage: ANYTHING,
  });
  const given = Object.entries(options).filter(([, value]) => typeof value === 'number');
  return {
    type: options.type,
    algorithm,
    settings: { ...defaults, ...Object.fromEntries(given) } as Settings,
    schedule: resolveSchedule(options.schedule, isForFit),
    averageShare: resolveMovingAverage(options.movingAverage),
  };
}

/** The name in checkpoints of a weight's moving average. */
export function averageKey(weight: string): string {
  return slotKey('average', weight);
}

/** A slot's name in checkpoints. */
export function slotKey(slot: string, parameter: string): string {
  return `optimizer/${slot}/${parameter}`;
}
