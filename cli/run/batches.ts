// Runs many samples a batch at a time, where that gives the same results.
import type { InferenceSession } from 'onnxruntime-common';
import { Tensor } from '../../custom-ops/node/index.js';
import type { Fit } from '../../data/arrays/fitting.js';
import { readingAhead } from '../../data/batches.js';
import type { SampleArray } from '../../data/dataset.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Value } from '../../graph/model.js';
import { range } from '../../graph/shapes/dims.js';
import { elementCount, tensorOf, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { inBatches, padded } from '../../training/tasks/parts/network.js';
import { formatType } from '../print.js';

export interface Source extends Value {
  array: SampleArray;
  fit: Fit;
}

export interface Run {
  session: InferenceSession;
  sources: readonly Source[];
  outputs: readonly string[];
  /** Its samples act on each other, as in the train phase. */
  mixesSamples: boolean;
  /** The scalar outputs to average over the batches. */
  means: readonly string[];
}

type Results = Map<string, TensorData>;

const ELEMENTS_IN_A_BATCH = 2 ** 20;

/** Those that hold a row for each sample: the pictures, and what has as many rows and no fixed size of its own. */
function sampledSources({ sources }: Run): Source[] {
  const first =
    sources.find(({ dims }) => dims?.length === 4) ?? sources.find(({ array }) => array.dims.length > 0);
  return sources
    .filter(
      ({ array, dims }) =>
        array.dims.length > 0 &&
        array.dims[0] === first!.array.dims[0] &&
        (typeof dims?.[0] !== 'number' || dims[0] === first!.dims?.[0]),
    )
    .sort((a, b) => Number(b === first) - Number(a === first));
}

/** Undefined where all samples must go in one run. */
function chooseBatchSize(
  { session, outputs, mixesSamples, means }: Run,
  [first]: readonly Source[],
  asked?: number,
): number | undefined {
  const size = first?.dims?.[0];
  const followsSamples = (name: string): boolean => {
    const output = session.outputMetadata.find((found) => found.name === name)!;
    return means.includes(name) || (output.isTensor && output.shape[0] === size);
  };
  if (size == null || !outputs.every(followsSamples)) {
    if (asked)
      throw new InputError(
        'The outputs have no row for each sample, so they cannot be computed in batches. Leave out --batch-size.',
      );
    return undefined;
  }
  // The first axis of any other input may count time, or tokens that attend to each other.
  if (!asked && (mixesSamples || first.dims!.length !== 4)) return undefined;
  if (typeof size === 'number')
    return outputs.some((name) => means.includes(name)) && first.array.dims[0] % size ? undefined : size;
  if (asked) return asked;
  // A loss that sums would change, so it is spared as long as memory allows.
  if (
    outputs.some((name) => means.includes(name)) &&
    elementCount(first.array.dims) <= 16 * ELEMENTS_IN_A_BATCH
  )
    return undefined;
  return Math.ceil(ELEMENTS_IN_A_BATCH / Math.max(elementCount(first.array.dims.slice(1)), 2 ** 12));
}

export async function runInBatches(run: Run, asked?: number): Promise<Results> {
  const { session, sources, outputs, means } = run;
  const sampled = sampledSources(run);
  const [samples, size] = [sampled[0]?.array.dims[0] ?? 0, chooseBatchSize(run, sampled, asked)];
  const isFixed = typeof sampled[0]?.dims?.[0] === 'number';
  const batches =
    size && (samples > size || (isFixed && samples > 0)) ? inBatches(range(0, samples), size) : [undefined];
  const load = readingAhead(async (batch) => {
    const feeds = sources.map(async (source) => {
      const own = sampled.includes(source) && batches[batch];
      const indices = own ? padded(own, isFixed ? size : undefined) : range(0, source.array.dims[0] ?? 0);
      const { type, data, dims } = source.fit(await source.array.rows(indices), indices);
      if (typeof source.dims?.[0] === 'number' && source.dims[0] !== dims[0])
        throw new InputError(
          `The input ${quote(source.name)} is ${formatType(source)}, and was given ${formatType({ type, dims })}.`,
        );
      return [source.name, new Tensor(type, data as never, dims)];
    });
    return Object.fromEntries(await Promise.all(feeds));
  }, batches.length);

  const results: Results = new Map();
  for (const [batch, indices] of batches.entries()) {
    const fetched = await session.run(await load(batch), outputs);
    for (const name of outputs) {
      const part = fetched[name] as TensorData;
      if (!indices) results.set(name, part);
      else if (means.includes(name)) {
        const before = results.has(name) ? toNumbers(results.get(name)!)[0] : 0;
        results.set(
          name,
          tensorOf(part.type, part.dims, [before + (toNumbers(part)[0] * indices.length) / samples]),
        );
      } else {
        const width = elementCount(part.dims.slice(1));
        if (!results.has(name))
          results.set(name, {
            type: part.type,
            dims: part.dims.with(0, samples),
            data: new (part.data.constructor as Float32ArrayConstructor)(samples * width),
          });
        results
          .get(name)!
          .data.set(part.data.subarray(0, indices.length * width) as never, indices[0] * width);
      }
    }
  }
  return results;
}
