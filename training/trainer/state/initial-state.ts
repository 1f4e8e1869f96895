import { InputError } from '../../../graph/errors.js';
import type { Graph, Model } from '../../../graph/model.js';
import { convertTensor, copyTensor, zeros, type TensorData } from '../../../graph/tensor/tensor.js';
import { masterType, weightsOf } from '../../prepare/master-weights.js';
import { changingWeights, specifyTraining, type TrainingSpec } from '../../prepare/training-spec.js';
import type { Precedent } from '../../prepare/weights/selection.js';
import { shareBytes, onAllRanks, type Peers } from '../../ranks.js';
import { averageKey, resolveOptimizer, slotKey, SLOTS, type Optimizer } from '../../step/optimizers.js';
import { adaptModel } from '../../tasks/adapt.js';
import type { Backend } from '../backend.js';
import { surveyWeights } from '../recipe/pretrained.js';
import { chooseRecipe, followRecipe } from '../recipe/recipe.js';
import { rateWarnings } from '../recipe/warnings.js';
import type { BaseTrainerOptions } from '../trainer-options.js';
import { adoptCheckpoint, readCheckpoint, writeCheckpoint, type Checkpoint } from './checkpoint.js';

/** Where a run comes from. Reading is put off, so that ranks can agree on a failure. */
export interface Sources {
  readModel(): Promise<Model>;
  /** Only rank 0 reads it. */
  checkpoint?: { label: string; read(): Promise<Uint8Array> };
}

export interface InitialState {
  spec: TrainingSpec;
  optimizer: Optimizer;
  checkpoint: Checkpoint;
  /** The options that decide how it learns, as JSON. */
  settings: string;
  notes: string[];
  /** What may explain a loss that is not finite. */
  warnings: string[];
}

function freshCheckpoint(spec: TrainingSpec, optimizer: Optimizer, seed: number): Checkpoint {
  const tensors = weightsOf(spec.model);
  for (const name of changingWeights(spec)) {
    const weight = tensors.get(name)!;
    if (weight.type !== masterType(weight.type))
      tensors.set(name, convertTensor(weight, masterType(weight.type)));
    if (optimizer.averageShare) tensors.set(averageKey(name), tensors.get(name)!);
  }
  for (const { name } of spec.parameters) {
    const { type, dims } = tensors.get(name)!;
    for (const slot of optimizer.algorithm.slots) tensors.set(slotKey(slot, name), zeros(type, dims));
  }
  return {
    progress: { optimizer: optimizer.type, step: 0, seed, learningRate: 0 },
    tensors,
    metadata: new Map(),
  };
}

function refusing<T>(refusal: string, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    throw cause instanceof InputError ? new InputError(`${refusal}. ${cause.message}`, { cause }) : cause;
  }
}

/** A moving average is a setting: a resumed run may begin one, from its present weights, or end one. */
function continueFrom(found: Checkpoint, fresh: Checkpoint, spec: TrainingSpec): Checkpoint {
  const tensors = new Map(found.tensors);
  for (const name of changingWeights(spec)) {
    const key = averageKey(name);
    if (!fresh.tensors.has(key)) tensors.delete(key);
    else if (!tensors.has(key) && tensors.has(name)) tensors.set(key, tensors.get(name)!);
  }
  return adoptCheckpoint({ ...found, tensors }, fresh);
}

function precedentOf(keys: readonly string[]): Precedent {
  const held = new Set(keys);
  return {
    stores: (name) => held.has(name),
    trains: (name) => SLOTS.some((slot) => held.has(slotKey(slot, name))),
  };
}

/** Rank 0's value, on every rank. */
async function shareJson<T>(peers: Peers, value: T): Promise<T> {
  const bytes = await shareBytes(peers, () => new TextEncoder().encode(JSON.stringify(value)));
  return JSON.parse(new TextDecoder().decode(bytes)) as T;
}

/** A single view of a file would keep all of it in memory, and so would a tensor that was deferred. */
function detached({ type, dims, data }: TensorData): TensorData {
  return { type, dims, data: data.byteLength < data.buffer.byteLength ? data.slice() : data };
}

/** The state is written in place, so no two of its tensors may share memory. Zeros take none until then. */
function separate(tensors: Map<string, TensorData>): void {
  const taken = new Set<ArrayBufferLike>();
  for (const [key, tensor] of tensors) {
    const own = taken.has(tensor.data.buffer) ? copyTensor(tensor) : detached(tensor);
    taken.add(own.data.buffer);
    tensors.set(key, own);
  }
}

function detachTensors(graph: Graph): void {
  for (const [name, tensor] of graph.initializers) graph.initializers.set(name, detached(tensor));
  for (const node of graph.nodes) {
    for (const [name, found] of Object.entries(node.attributes)) {
      if (found.kind === 'tensor') node.attributes[name] = { ...found, value: detached(found.value) };
      if (found.kind === 'graph') detachTensors(found.value);
    }
  }
}

/** The state that every rank starts from: rank 0's model, or its checkpoint. */
export async function agreeOnInitialState(
  sources: Sources,
  options: BaseTrainerOptions,
  backend: Pick<Backend, 'peers' | 'hasBfloat16' | 'memory'>,
): Promise<InitialState> {
  const { peers } = backend;
  const cannotResume = `Cannot resume from ${sources.checkpoint?.label}`;
  const found = await onAllRanks(peers, async () => {
    const bytes = peers.rank === 0 ? await sources.checkpoint?.read() : undefined;
    return bytes && refusing(cannotResume, () => readCheckpoint(bytes));
  });
  const keys = await shareJson(peers, [...(found?.tensors.keys() ?? [])]);
  const { adapted, spec, survey, own } = await onAllRanks(peers, async () => {
    const model = await sources.readModel();
    const adapted = await adaptModel(model, options);
    const precedent = keys.length > 0 ? precedentOf(keys) : undefined;
    const spec = specifyTraining(model, { ...options, loss: adapted.loss }, precedent);
    const survey = surveyWeights(model, adapted.replaced);
    const own = precedent ? found?.recipe : chooseRecipe(spec, survey, adapted.isForeign, options, backend);
    return { adapted, spec, survey, own };
  });
  // Ranks that differed in their rates would drift apart.
  const { recipe } = await shareJson(peers, { recipe: own });
  const initial = await onAllRanks(peers, (): InitialState => {
    const followed = recipe && followRecipe(recipe, spec, options);
    const chosen = followed?.optimizer ?? adapted.optimizer;
    const optimizer = resolveOptimizer(chosen, options.data !== undefined || !!recipe);
    const fresh = { ...freshCheckpoint(spec, optimizer, options.seed ?? 0), recipe };
    const checkpoint = found ? refusing(cannotResume, () => continueFrom(found, fresh, spec)) : fresh;
    const { loss, forceTrainPhase } = options;
    return {
      spec,
      optimizer,
      checkpoint,
      settings: JSON.stringify({ loss, optimizer: chosen, forceTrainPhase }),
      notes: [...adapted.notes, ...(followed?.notes ?? [])],
      warnings: [...adapted.warnings, ...rateWarnings(spec, optimizer, survey)],
    };
  });
  if (peers.size > 1) {
    const bytes = await shareBytes(peers, () => writeCheckpoint(initial.checkpoint));
    const refusal = `Rank ${peers.rank} cannot take the state of rank 0`;
    initial.checkpoint = await onAllRanks(peers, () =>
      refusing(refusal, () => adoptCheckpoint(readCheckpoint(bytes), initial.checkpoint)),
    );
  }
  separate(initial.checkpoint.tensors);
  const { model } = initial.spec;
  for (const [name, { type }] of weightsOf(model)) {
    model.graph.initializers.set(name, convertTensor(initial.checkpoint.tensors.get(name)!, type));
  }
  detachTensors(model.graph);
  return initial;
}
