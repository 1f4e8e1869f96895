import { InputError } from '../../../graph/errors.js';
import type { Model } from '../../../graph/model.js';
import { zeros } from '../../../graph/tensor/tensor.js';
import { convertTensor, masterType, weightsOf } from '../../prepare/master-weights.js';
import { changingWeights, describeProblem, type Problem } from '../../prepare/objective.js';
import { resolveOptimizer, slotKey, type Optimizer } from '../../step/optimizers.js';
import { shareBytes, together, type Peers } from '../ranks.js';
import type { BaseTrainerOptions } from '../trainer-options.js';
import { adoptCheckpoint, readCheckpoint, writeCheckpoint, type Checkpoint } from './checkpoint.js';

/** Where a run comes from. Reading is put off, so that ranks can agree on a failure. */
export interface Sources {
  readModel(): Promise<Model>;
  /** Only rank 0 reads it. */
  checkpoint?: { label: string; read(): Promise<Uint8Array> };
}

export interface Start {
  problem: Problem;
  optimizer: Optimizer;
  checkpoint: Checkpoint;
}

function freshCheckpoint(problem: Problem, optimizer: Optimizer, seed: number): Checkpoint {
  const tensors = weightsOf(problem.model);
  for (const name of changingWeights(problem)) {
    const weight = tensors.get(name)!;
    if (weight.type !== masterType(weight.type))
      tensors.set(name, convertTensor(weight, masterType(weight.type)));
  }
  for (const { name } of problem.parameters) {
    const { type, dims } = tensors.get(name)!;
    for (const slot of optimizer.algorithm.slots) tensors.set(slotKey(slot, name), zeros(type, dims));
  }
  return {
    progress: { optimizer: optimizer.type, step: 0, seed, learningRate: 0 },
    tensors,
    metadata: new Map(),
  };
}

function continueFrom(bytes: Uint8Array, fresh: Checkpoint, refusal: string): Checkpoint {
  try {
    return adoptCheckpoint(readCheckpoint(bytes), fresh);
  } catch (cause) {
    throw cause instanceof InputError ? new InputError(`${refusal}. ${cause.message}`, { cause }) : cause;
  }
}

async function ownStart(sources: Sources, options: BaseTrainerOptions, rank: number): Promise<Start> {
  const optimizer = resolveOptimizer(options.optimizer);
  const problem = describeProblem(await sources.readModel(), options);
  const fresh = freshCheckpoint(problem, optimizer, options.seed ?? 0);
  if (!sources.checkpoint || rank > 0) return { problem, optimizer, checkpoint: fresh };
  const refusal = `Cannot resume from ${sources.checkpoint.label}`;
  return { problem, optimizer, checkpoint: continueFrom(await sources.checkpoint.read(), fresh, refusal) };
}

/** The state that every rank starts from: rank 0's model, or its checkpoint. */
export async function agreeOnStart(
  sources: Sources,
  options: BaseTrainerOptions,
  peers: Peers,
): Promise<Start> {
  const start = await together(peers, () => ownStart(sources, options, peers.rank));
  if (peers.size > 1) {
    const bytes = await shareBytes(peers, () => writeCheckpoint(start.checkpoint));
    const refusal = `Rank ${peers.rank} cannot take the state of rank 0`;
    start.checkpoint = await together(peers, () => continueFrom(bytes, start.checkpoint, refusal));
  }
  const { model } = start.problem;
  for (const [name, { type }] of weightsOf(model)) {
    model.graph.initializers.set(name, convertTensor(start.checkpoint.tensors.get(name)!, type));
  }
  return start;
}
