import { readTrainingInfo } from '../../../graph/metadata/training-info.js';
import type { Model } from '../../../graph/model.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { upstreamOf } from '../../autodiff/flow.js';
import { readersIn } from '../tracing.js';
import { guessBuffers } from './buffers.js';
import type { Precedent } from './selection.js';
import type { Provenance } from './stored.js';

/** What becomes of a weight unless the user says otherwise. */
export interface Role {
  trained: boolean;
  reason: string;
  /** Whether a gradient of the losses arrives there. */
  reached: boolean;
}

/** By name, for every float initializer. */
export function rolesOf(
  g: TypedGraph,
  model: Model,
  losses: Iterable<string>,
  { constants }: Provenance,
  precedent?: Precedent,
): Map<string, Role> {
  const upstream = upstreamOf(g, losses);
  const weights = [...g.graph.initializers].filter(([, { type }]) => isFloat(type));
  const recorded = new Set(readTrainingInfo(model)?.parameters.map(({ name }) => name));
  const candidates = weights.map(([name]) => name).filter((name) => upstream.has(name));
  const buffers = recorded.size > 0 ? undefined : guessBuffers(g, model, candidates);

  const decide = (name: string, isScalar: boolean): [trained: boolean, reason: string] => {
    if (!upstream.has(name)) return [false, 'no gradient of the loss reaches it'];
    if (!buffers)
      return recorded.has(name)
        ? [true, 'a parameter of the source graph']
        : [false, 'not a parameter of the source graph'];
    const buffer = constants.has(name) ? 'a constant of the graph' : buffers.get(name);
    if ((buffer || isScalar) && precedent?.trains(name) === Boolean(buffer))
      return [Boolean(buffer), 'as in the checkpoint'];
    return buffer
      ? [false, buffer]
      : [true, isScalar ? 'a scalar named as a parameter' : 'a weight that the loss depends on'];
  };
  return new Map(
    weights.map(([name, { dims }]) => {
      const [trained, reason] = decide(name, dims.length === 0);
      return [name, { trained, reason, reached: upstream.has(name) }];
    }),
  );
}

/** Quantised weights, as against the integers that hold shapes and indices. */
export function integerWeights({ graph }: TypedGraph): string[] {
  const readers = readersIn(graph);
  const isQuantised = (name: string): boolean =>
    readers(name).some(({ opType }) => /uantize|^Q[A-Z]|Integer|NBits/.test(opType));
  return [...graph.initializers]
    .filter(
      ([name, { type, dims }]) =>
        dims.length > 0 && (/^u?int(8|16)$/.test(type) || (type === 'int32' && isQuantised(name))),
    )
    .map(([name]) => name);
}
