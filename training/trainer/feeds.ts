import type { Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import { isLoose } from '../../graph/metadata/loose-inputs.js';
import { RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Value } from '../../graph/model.js';
import { checkValue, OBJECT, quoteAll, required } from '../../graph/option-checks.js';
import { formatDims } from '../../graph/shapes/dims.js';
import { DATA_TYPES, isDataType } from '../../graph/tensor/data-type.js';
import { convertTensor, elementCount, type TensorData } from '../../graph/tensor/tensor.js';
import type { TrainingSpec } from '../prepare/training-spec.js';
import { toTensor, type Backend } from './backend.js';

/** onnxruntime tensors, or plain `{type, dims, data}`, by input name. */
export type Feeds = Readonly<Record<string, Tensor | TensorData>>;

function isPlainTensor({ type, dims, data }: TensorData): boolean {
  return isDataType(type) && data instanceof DATA_TYPES[type].array && data.length === elementCount(dims);
}

function checkTensor(name: string, feed: Tensor | TensorData | undefined): void {
  if (Array.isArray(feed?.dims) && ('location' in feed || isPlainTensor(feed))) return;
  throw new InputError(
    `The input ${quote(name)} must be a Tensor, or {type, dims, data} with a typed array to match.`,
  );
}

function checkFit({ name, type, dims }: Value, feed: Tensor, { whyBatchIsFixed }: TrainingSpec): void {
  const fits = (size: number, axis: number): boolean =>
    typeof dims![axis] !== 'number' || dims![axis] === size;
  if (
    feed.type === type &&
    (!dims || isLoose(dims) || (dims.length === feed.dims.length && feed.dims.every(fits)))
  )
    return;
  const isBatch = dims?.length === feed.dims.length && !fits(feed.dims[0], 0);
  const why = isBatch && whyBatchIsFixed ? ` ${whyBatchIsFixed}` : '';
  throw new InputError(
    `The input ${quote(name)} must be ${type} ${formatDims(dims)}, not ${feed.type} [${feed.dims}].${why}`,
  );
}

/** The inputs that are fed. As in onnxruntime, other names are passed over. */
export function checkFeeds({ inputs }: TrainingSpec, feeds: Feeds): string[] {
  checkValue('feeds', feeds, required(OBJECT));
  if (Object.hasOwn(feeds, RANDOM_STATE)) {
    throw new InputError(`The Trainer supplies '${RANDOM_STATE}' itself. Set its seed option instead.`);
  }
  const fed = Object.keys(feeds).filter((name) => inputs.has(name));
  for (const name of fed) checkTensor(name, feeds[name]);
  return fed;
}

/** Those of a session's inputs that come from the caller. */
export function pickFeeds(
  backend: Backend,
  spec: TrainingSpec,
  wanted: readonly string[],
  feeds: Feeds,
): [string, Tensor][] {
  const needed = wanted.filter((name) => spec.inputs.has(name));
  const missing = needed.filter((name) => !Object.hasOwn(feeds, name));
  if (missing.length > 0)
    throw new InputError(`The feeds lack ${quoteAll(missing)}. They hold ${quoteAll(Object.keys(feeds))}.`);
  return needed.map((name) => {
    const input = spec.inputs.get(name)!;
    let feed = feeds[name];
    // We made up the inputs of attached losses, so the caller need not know their types.
    if (spec.attachedInputs.has(name) && feed.type !== input.type)
      feed = convertTensor(feed as TensorData, input.type);
    const tensor = 'location' in feed ? feed : toTensor(backend, feed);
    checkFit(input, tensor, spec);
    return [name, tensor];
  });
}
