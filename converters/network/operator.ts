import type { DetectorTraining } from '../../graph/metadata/detector-training.js';
import type { Preprocessing } from '../../graph/metadata/pictures.js';
import type { TensorType } from '../../graph/model.js';
import type { TensorData } from '../../graph/tensor/tensor.js';

/** The Dragon release whose operator names, arguments and defaults apply. */
export type Dialect = '2019' | '2024';

export type Phase = 'train' | 'test';

export type ArgumentValue = number | string | readonly number[] | readonly string[];

/** One Dragon operator, as every front end hands it to the lowerings. */
export interface Operator {
  name: string;
  type: string;
  /** Not SSA: a name means its latest value. An empty name is an absent tensor. */
  inputs: string[];
  outputs: string[];
  args: Map<string, ArgumentValue>;
  /** The Caffe layer that it is a part of. The operators of one layer share the object. */
  layer?: { type: string };
  /** What its reader found wrong with it, as clauses. It is refused only if an output needs it. */
  faults?: string[];
}

/** Per-parameter factors on the learning rate and on weight decay. */
export interface Multipliers {
  learningRate: number;
  weightDecay: number;
}

/** A Dragon network: forward operators in order, and what its file said about running and training them. */
export interface Network {
  name: string;
  dialect: Dialect;
  phase: Phase;
  operators: Operator[];
  /** Declared inputs, with whatever the file says of their types. */
  inputs: Map<string, Partial<TensorType>>;
  outputs: string[];
  /** Weight by loss tensor. */
  losses: Map<string, number>;
  /** The tensors whose gradients the graph asked for; absent when it did not say. */
  trainable?: string[];
  multipliers: Map<string, Multipliers>;
  /** Makes a weight that the weights lack, once its shape is known. */
  fillers?: Map<string, (dims: readonly number[]) => TensorData>;
  /** How pictures become its inputs. */
  pictures?: Partial<Preprocessing>[];
  /** The names of its classes. */
  classes?: readonly string[];
  /** How it is trained on boxes. */
  detector?: DetectorTraining;
  /** Things that the user should know about how the file was read. */
  warnings: string[];
}

export type Weights = Map<string, TensorData>;
