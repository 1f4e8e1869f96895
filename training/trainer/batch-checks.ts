// Batches that are too small or too large for a step.
import type { Tensor } from 'onnxruntime-common';
import { InputError, messageOf, quote } from '../../graph/errors.js';
import type { Value } from '../../graph/model.js';
import { isStatic } from '../../graph/shapes/dims.js';
import { elementCount } from '../../graph/tensor/tensor.js';
import type { Peers } from '../ranks.js';
import type { Feeds } from './feeds.js';

/** As the C++ libraries, onnxruntime's arenas, CUDA and V8 say it. */
const OUT_OF_MEMORY = /bad_alloc|bad allocation|failed to allocate memory|out of memory|allocation failed/i;

function describe(name: string, { dims }: Pick<Tensor, 'dims'>): string {
  return `${quote(name)} has the shape [${dims}]`;
}

/** An empty input beside full ones is a picture without boxes, or a cache that is yet to be filled. */
function hasSamples(inputs: readonly Value[], feeds: Feeds): boolean {
  return inputs.some(({ name, dims }) => !isStatic(dims) && elementCount(feeds[name].dims) > 0);
}

/**
 * Without samples, momentum and decay would still move the weights. One rank's share may be empty, and a first input
 * of a fixed size never is.
 */
export async function checkSamples(
  inputs: readonly Value[],
  batches: readonly Feeds[],
  peers: Peers,
): Promise<void> {
  if (inputs.length === 0 || isStatic(inputs[0].dims)) return;
  const ranksWithSamples = await peers.allReduce(batches.map((feeds) => Number(hasSamples(inputs, feeds))));
  const empty = ranksWithSamples.indexOf(0);
  if (empty < 0) return;
  const [{ name }] = inputs;
  const batch = batches.length > 1 ? `Batch ${empty} of the list` : 'The batch';
  throw new InputError(
    `${batch} holds no samples${peers.size > 1 ? ' on any rank' : ''}: ${describe(name, batches[empty][name])}. Leave it out.`,
  );
}

/** Says which batch the memory did not suffice for, and what to do. Any other error is given back. */
export function explainMemory(error: unknown, inputs: readonly Value[], batches: readonly Feeds[]): unknown {
  // Names from the model stand in quotes, and may hold any words.
  if (!OUT_OF_MEMORY.test(messageOf(error).replace(/'[^']*'/g, ''))) return error;
  const fed = batches.flatMap((feeds) =>
    inputs.flatMap(({ name }) => (feeds[name] ? { name, feed: feeds[name] } : [])),
  );
  const [largest] = fed.sort((a, b) => elementCount(b.feed.dims) - elementCount(a.feed.dims));
  return new InputError(
    `There is not enough memory for this batch${largest ? `, in which ${describe(largest.name, largest.feed)}` : ''}. ` +
      'Lower the batch size. To train as with a large one, accumulate several: `--accumulate`, or a list of batches for `step`.',
    { cause: error },
  );
}
