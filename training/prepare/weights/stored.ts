import type { Model } from '../../../graph/model.js';
import { liftConstantWeights } from './constants.js';
import type { Precedent } from './selection.js';
import { restoreTies, type TieOptions, type Ties } from './ties.js';

/** What `restoreWeights` learnt, and the graph no longer shows. */
export interface Provenance extends Ties {
  /** Initializers that were Constant nodes, and are likely to be fixed. */
  constants: ReadonlySet<string>;
}

/** Undoes an exporter's ways of storing weights, so that each parameter is one initializer. */
export function restoreWeights(model: Model, options: TieOptions = {}, precedent?: Precedent): Provenance {
  return { constants: liftConstantWeights(model, precedent), ...restoreTies(model, options, precedent) };
}
