import type { Model } from '../../../graph/model.js';
import { liftConstantWeights } from './constants.js';
import type { Precedent } from './selection.js';
import { restoreTies, type TieOptions, type Ties } from './ties.js';

/** What `restoreWeights` learnt, and the graph no longer shows. */
export type Provenance = Ties;

/** Undoes an exporter's ways of storing weights, so that each parameter is one initializer. */
export function restoreWeights(model: Model, options: TieOptions = {}, precedent?: Precedent): Provenance {
  const lifted = liftConstantWeights(model, precedent);
  const ties = restoreTies(model, options, precedent);
  return { ...ties, constants: new Set([...lifted, ...ties.constants]) };
}
