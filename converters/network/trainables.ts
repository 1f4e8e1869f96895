import type { TrainingInfo } from '../../graph/metadata/training-info.js';
import type { Graph } from '../../graph/model.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { tensorsInArguments } from '../lowerings/arguments.js';
import { isScalarName } from './inputs/inputs-and-weights.js';
import type { Network } from './operator.js';

/**
 * The network's losses and parameters, as far as they are in `graph`.
 * Where the network names no parameters, they are all its weights but constants and running statistics.
 */
export function trainingInfoOf(
  network: Network,
  graph: Graph,
  statistics: ReadonlySet<string>,
  aliases: ReadonlyMap<string, string>,
): TrainingInfo {
  const computed = new Set(graph.nodes.flatMap(({ outputs }) => outputs));
  const settings = new Set(network.operators.flatMap(tensorsInArguments));
  const asked = network.trainable && new Set(network.trainable);
  const isTrainable = (name: string): boolean =>
    asked?.has(name) ?? !(isScalarName(name) || settings.has(name));
  const losses = Array.from(network.losses, ([name, weight]) => ({
    name: aliases.get(name) ?? name,
    weight,
  }));
  return {
    losses: losses.filter(({ name }) => computed.has(name)),
    parameters: [...graph.initializers]
      .filter(([name, { type }]) => isFloat(type) && !statistics.has(name) && isTrainable(name))
      .map(([name]) => ({ name, learningRate: 1, weightDecay: 1, ...network.multipliers.get(name) }))
      .filter(({ learningRate }) => learningRate !== 0),
  };
}
