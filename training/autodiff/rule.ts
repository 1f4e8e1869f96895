import type { GraphBuilder } from '../../graph/builder.js';
import { InputError } from '../../graph/errors.js';
import type { Node, Value } from '../../graph/model.js';

export interface GradientContext {
  g: GraphBuilder;
  node: Node;
  /** Undefined where an optional input is absent. After the node's own come its implicit inputs. */
  inputs: readonly Value[];
  outputs: readonly Value[];
  /** The first output, and the gradient that arrives there. */
  y: Value;
  dy: Value;
  /** The gradient at each output. Few operators get one after the first. */
  dys: readonly (Value | undefined)[];
  /** By input: whether anything needs its gradient. */
  wants: readonly boolean[];
  /** Says that a node of the rule gives `y` as well, so that it can stand in for the forward node. */
  recomputed: (y: Value) => void;
  pullback: Pullback;
}

/**
 * Differentiates the nodes that `build` adds to `g`. `seeds` arrive at its results, and the gradients are those of
 * `sources`, which are distinct tensors. One that is not reached gets zeros.
 */
export type Pullback = (
  g: GraphBuilder,
  sources: readonly Value[],
  seeds: readonly (Value | undefined)[],
  build: () => readonly Value[],
) => Value[];

/** A missing gradient is zero. */
export type Gradients = readonly (Value | undefined | false)[];

/** Gives the gradient of each input, in that input's shape. What is not wanted is pruned later. */
export type GradientRule = (context: GradientContext) => Gradients;

/** By `operatorKey`: 'Conv', 'ai.dragon::SyncBatchNorm'. */
export type GradientRules = Readonly<Record<string, GradientRule>>;

/** Why a rule cannot serve this node. The engine adds the node's name. */
export class NoGradient extends InputError {}

/** One rule for several operators. */
export function each(opTypes: string, rule: GradientRule): GradientRules {
  return Object.fromEntries(opTypes.split(' ').map((opType) => [opType, rule]));
}
