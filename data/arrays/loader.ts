import { InputError, quote } from '../../graph/errors.js';
import { quoteAll } from '../../graph/option-checks.js';
import { formatDims, range } from '../../graph/shapes/dims.js';
import { byteLengthOf } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { ArrayDataset } from '../dataset.js';
import { describePreprocessing } from '../pictures/preprocessing.js';
import { canFit, fitArray, holdsPixels, type Need } from './fitting.js';

/** Labels up to this size are all checked before the first step. */
const MOST_BYTES_CHECKED = 2 ** 24;

/** NumPy's name for an array that was saved without one. */
const UNNAMED = /^arr_\d+$/;

/** Each input takes the array of its name, else the only other that fits it, else the next unnamed one that does. */
export function matchArrays({ arrays }: ArrayDataset, needs: readonly Need[]): Map<string, string> {
  const matches = new Map(needs.filter(({ name }) => arrays.has(name)).map(({ name }) => [name, name]));
  const [named] = [...matches.values()]
    .map((name) => arrays.get(name)!.dims)
    .filter(({ length }) => length > 0);
  // Labels first, since an input of unknown shape would take anything.
  const others = needs.filter(({ name }) => !matches.has(name));
  for (const need of others.toSorted(
    (a, b) => Number(!!b.labels?.onePerSample) - Number(!!a.labels?.onePerSample),
  )) {
    const taken = new Set(matches.values());
    const fitting = [...arrays]
      .filter(
        ([name, array]) =>
          !taken.has(name) &&
          array.dims.length > 0 &&
          array.dims[0] === (named?.[0] ?? array.dims[0]) &&
          canFit(need, array),
      )
      .map(([name]) => name);
    if (fitting.length === 1 || (fitting.length > 0 && fitting.every((name) => UNNAMED.test(name))))
      matches.set(need.name, fitting[0]);
  }
  return matches;
}

function countSamples({ name, arrays }: ArrayDataset, used: readonly string[]): number {
  const counts = used.flatMap((array) =>
    arrays
      .get(array)!
      .dims.slice(0, 1)
      .map((count) => [count, quote(array)] as const),
  );
  const [samples, first] = counts[0] ?? [];
  if (!samples) throw new InputError(`${quote(name)} holds no samples.`);
  const odd = counts.find(([count]) => count !== samples);
  if (!odd) return samples;
  throw new InputError(
    `${quote(name)} has ${samples} samples of ${first} and ${odd[0]} of ${odd[1]}. The first axis of every array must count the samples.`,
  );
}

/** Arrays that no input needs are passed over. */
export async function arrayLoader(dataset: ArrayDataset, needs: readonly Need[]): Promise<Loader> {
  const { name: file, arrays } = dataset;
  const matches = matchArrays(dataset, needs);
  const feeds = needs.map((need) => {
    const source = matches.get(need.name);
    if (source === undefined) {
      throw new InputError(
        `${quote(file)} has no array for the input ${quote(need.name)} (${need.type}${formatDims(need.dims)}). It holds ${quoteAll(arrays.keys())}.`,
      );
    }
    const array = arrays.get(source)!;
    return {
      need,
      source,
      array,
      fit: fitArray(`The array ${quote(source)} of ${quote(file)}`, need, array),
    };
  });
  const samples = countSamples(
    dataset,
    feeds.map(({ source }) => source),
  );
  const own = dataset.select?.(samples) ?? undefined;
  for (const { need, array, fit } of feeds) {
    if (!need.labels || byteLengthOf(array) > MOST_BYTES_CHECKED) continue;
    const all = own ?? range(0, samples);
    fit(await array.rows(all), all);
  }
  return {
    length: own?.length ?? samples,
    notes: feeds.flatMap(({ need, source, array }) => [
      ...(source === need.name ? [] : [`The array ${quote(source)} feeds the input ${quote(need.name)}.`]),
      ...(holdsPixels(need, array)
        ? [
            `The bytes of ${quote(source)} are pixels, so the model's preprocessing (Caffe's transform_param) applies. ${describePreprocessing(need.pictures!)}`,
          ]
        : []),
    ]),
    async load({ indices }) {
      const rows = own ? indices.map((index) => own[index]) : indices;
      const loading = feeds.map(
        async ({ need, array, fit }) => [need.name, fit(await array.rows(rows), rows)] as const,
      );
      return Object.fromEntries(await Promise.all(loading));
    },
  };
}
