// A step over several batches is two graphs: one adds a batch to the sums, and the other updates from them.
import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import { modelOf, prune } from '../../graph/edit.js';
import type { Value } from '../../graph/model.js';
import { zeros, type TensorData } from '../../graph/tensor/tensor.js';
import { masterType } from '../prepare/master-weights.js';
import { changingWeights, type TrainingSpec } from '../prepare/training-spec.js';
import {
  addUpdate,
  buildBackwardPass,
  outputChanges,
  type Change,
  type StepConfig,
  type StateGraph,
  type StepGraph,
} from './build.js';

export interface SummingGraph extends StateGraph {
  /** The scalar input that counts the batches before this one. At 0, the sums begin again. */
  position: string;
}

export interface UpdateGraph extends StepGraph {
  /** The scalar input that takes the number of batches. */
  count: string;
}

const gradientKey = (name: string): string => `sum/gradient/${name}`;
const lossKey = (name: string): string => `sum/loss/${name}`;

function zerosLike({ model }: TrainingSpec, weight: string): TensorData {
  const { type, dims } = model.graph.initializers.get(weight)!;
  return zeros(masterType(type), dims);
}

/** What passes from batch to batch: the sums, and the running statistics under their own names. */
export function emptySums(spec: TrainingSpec): Map<string, TensorData> {
  return new Map([
    ...spec.parameters.map(({ name }) => [gradientKey(name), zerosLike(spec, name)] as const),
    ...spec.losses.map(({ name }) => [lossKey(name), zeros('float32', [])] as const),
    ...spec.statistics.map((name) => [name, zerosLike(spec, name)] as const),
  ]);
}

export function buildSummingGraph(config: StepConfig): SummingGraph {
  const { parameters, losses, statistics } = config.spec;
  return buildBackwardPass(config, (g, weights, measured) => {
    const position = g.input(g.names.claim('position'), { type: 'float32', dims: [] });
    // A factor of 0 would not clear the NaN that a refused step leaves behind.
    const continues = g.greater(position, 0);
    const added = (key: string, term: Value): Change => {
      const before = g.input(g.names.claim(key), term);
      return { key, before, after: g.add(g.where(continues, before, 0), term) };
    };
    const state = outputChanges(g, [
      ...parameters.map(({ name }, index) => added(gradientKey(name), measured.gradients[index])),
      ...losses.map(({ name }, index) => added(lossKey(name), measured.losses[index])),
      ...statistics.map((key, index) => ({
        key,
        before: weights.get(key)!,
        after: measured.statistics[index],
      })),
    ]);
    return {
      state,
      position: position.name,
      reads: [...weights].map(([key, { name }]) => ({ key, input: name })),
    };
  });
}

export function buildUpdateGraph(config: StepConfig): UpdateGraph {
  const { spec } = config;
  const g = builderFor();
  const weights = new Map(changingWeights(spec).map((name) => [name, g.input(name, zerosLike(spec, name))]));
  const sums = new Map([...emptySums(spec)].map(([key, sum]) => [key, g.input(g.names.claim(key), sum)]));
  const count = g.input(g.names.claim('batches'), { type: 'float32', dims: [] });
  const mean = (key: string): Value => g.div(sums.get(key)!, g.cast(count, sums.get(key)!.type));
  const update = addUpdate(g, config, weights, {
    gradients: spec.parameters.map(({ name }) => mean(gradientKey(name))),
    losses: spec.losses.map(({ name }) => mean(lossKey(name))),
    statistics: spec.statistics.map((name) => sums.get(name)!),
  });
  prune(g.graph, { inputs: true });
  const reads = [...sums].map(([key, { name }]) => ({ key, input: name }));
  return { ...update, reads, count: count.name, model: attachFunctions(modelOf(g.graph)) };
}
