import { InputError, quote } from '../../../graph/errors.js';
import type { Weights } from '../../network/operator.js';

/** Joins the keys that lead to a tensor in nested dicts. */
export const NESTING = ' > ';

/** Where checkpoints keep the model, beside an optimizer's state that may have the same names. */
const MODEL_KEYS = new Set(['model', 'state_dict', 'model_state_dict', 'blobs', 'weights', 'params']);

/** Gives each nested tensor the name that the graph wants: the end of its path, joined by `/` or `.`. */
export function unnest(weights: Weights, isWanted: (name: string) => boolean): Weights {
  const pathsByName = new Map<string, string[]>();
  for (const path of weights.keys()) {
    const name = path.includes(NESTING) ? namesFor(path).find(isWanted) : undefined;
    if (name === undefined || weights.has(name)) continue;
    if (!pathsByName.has(name)) pathsByName.set(name, []);
    pathsByName.get(name)!.push(path);
  }
  const flat = new Map(weights);
  for (const [name, paths] of pathsByName) {
    const path = choosePath(name, paths);
    flat.set(name, weights.get(path)!).delete(path);
  }
  return flat;
}

function namesFor(path: string): string[] {
  const keys = path.split(NESTING);
  return keys.flatMap((_, first) => ['/', '.'].map((separator) => keys.slice(first).join(separator)));
}

function choosePath(name: string, paths: string[]): string {
  const likely = paths.length > 1 ? paths.filter((path) => MODEL_KEYS.has(path.split(NESTING)[0])) : paths;
  if (likely.length === 1) return likely[0];
  throw new InputError(
    `The weights hold ${quote(name)} as both ${quote(paths[0])} and ${quote(paths[1])}. Save only one of them.`,
  );
}
