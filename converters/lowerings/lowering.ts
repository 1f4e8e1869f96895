import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import type { DataType } from '../../graph/tensor/data-type.js';
import type { Dialect } from '../network/operator.js';
import type { Arguments, Schema } from './arguments.js';
import type { Hint } from './hint.js';
import type { LoweringContext } from './context.js';

/** All that we know of one Dragon operator. */
export interface Lowering<S extends Schema = Schema> {
  /** The least and the most inputs; exactly one by default. */
  readonly inputs?: readonly [number, number];
  /** The inputs that are learnt, so that their absence from the weights is a fault and not a graph input. */
  readonly weights?: readonly number[];
  /** The weights that are running statistics. */
  readonly statistics?: readonly number[];
  readonly args?: S;
  /** Data of these types is computed in float32, and the results are cast back. */
  readonly viaFloat32?: readonly DataType[];
  /** What the output has in common with the data inputs. Hints travel back along it. */
  readonly keeps?: 'shape' | 'rank';
  /** A hint for each input. `stored` gives the type of an input that is among the weights. */
  expects?(
    args: NoInfer<Arguments<S>>,
    stored: (input: number) => TensorType | undefined,
  ): (Hint | undefined)[];
  lower(g: GraphBuilder, op: LoweringContext, args: Arguments<S>): Value | Value[];
}

/** By Dragon's name for the operator; by release as well where the two differ. */
export type Lowerings = Readonly<Record<string, Lowering | Partial<Record<Dialect, Lowering>>>>;

/** Lets `lower` and `expects` take their argument types from `args`. */
export function lowering<S extends Schema>(definition: Lowering<S>): Lowering {
  return definition;
}

export const MANY = Infinity;

/** For operators that onnxruntime's CPU provider lacks in float64. */
export const NO_FLOAT64: readonly DataType[] = ['float64'];

/** For sums that float16 cannot hold. */
export const NO_FLOAT16: readonly DataType[] = ['float16'];

export const ONLY_FLOAT32: readonly DataType[] = ['float16', 'float64'];
