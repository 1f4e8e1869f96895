import { DATA_TYPES, isFloat } from '../../graph/tensor/data-type.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Value } from '../../graph/model.js';
import { elementCount, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { quoteAll } from '../../graph/option-checks.js';
import { randomStream } from '../../data/random.js';
import { convertTensor } from '../../training/prepare/master-weights.js';
import { readTensorFile } from '../files.js';
import { formatType } from '../print.js';

/** Arrays whose first axis counts samples. One with no axes is fed as it is at every step. */
export interface Dataset {
  path: string;
  arrays: Map<string, TensorData>;
  samples: number;
}

export async function readDataset(path: string): Promise<Dataset> {
  const arrays = await readTensorFile(path);
  if (!(arrays instanceof Map)) {
    throw new InputError(
      `${quote(path)} holds one unnamed array. Give a .npz file with an array for each input.`,
    );
  }
  const batched = [...arrays].filter(([, { dims }]) => dims.length > 0);
  const samples = batched[0]?.[1].dims[0];
  if (!samples) throw new InputError(`${quote(path)} holds no samples.`);
  const odd = batched.find(([, { dims }]) => dims[0] !== samples);
  if (!odd) return { path, arrays, samples };
  throw new InputError(
    `${quote(path)} has ${samples} samples of ${quote(batched[0][0])} and ${odd[1].dims[0]} of ${quote(odd[0])}. ` +
      'The first axis of every array must count the samples.',
  );
}

/** Which samples each step takes. It depends on nothing else, so a resumed run reads on where it stopped. */
export interface Order {
  samples: number;
  /** Over all ranks. */
  batchSize: number;
  seed: number;
}

/** The samples that do not fill a last batch sit that epoch out. */
export function stepsPerEpoch({ samples, batchSize }: Order): number {
  return Math.floor(samples / batchSize);
}

function shuffled({ samples, seed }: Order, epoch: number): Uint32Array {
  const random = randomStream(seed, epoch);
  const indices = new Uint32Array(samples);
  for (let i = 0; i < samples; i++) {
    const j = Math.floor(random() * (i + 1));
    indices[i] = indices[j];
    indices[j] = i;
  }
  return indices;
}

function rowsOf({ type, dims, data }: TensorData, rows: Uint32Array): TensorData {
  const width = elementCount(dims.slice(1));
  const picked = new DATA_TYPES[type].array(rows.length * width);
  rows.forEach((row, index) =>
    picked.set(data.subarray(row * width, (row + 1) * width) as never, index * width),
  );
  return { type, dims: [rows.length, ...dims.slice(1)], data: picked };
}

function checkArray({ path, arrays }: Dataset, input: Value, shard: number): void {
  const array = arrays.get(input.name);
  const subject = `${quote(input.name)} (${formatType(input)})`;
  if (!array)
    throw new InputError(
      `${quote(path)} has no array for the input ${subject}. It holds ${quoteAll(arrays.keys())}.`,
    );
  const [fixed] = input.dims ?? [];
  if (typeof fixed === 'number' && array.dims.length > 0 && fixed !== shard) {
    throw new InputError(
      `The input ${subject} takes ${fixed} samples at a time, not ${shard}. ` +
        'Set --batch-size to that for each rank, or convert the model with a symbolic batch size.',
    );
  }
  if (isFloat(array.type) && !isFloat(input.type) && !toNumbers(array).every(Number.isInteger)) {
    throw new InputError(`${quote(path)} gives fractions for the input ${subject}.`);
  }
}

/** One rank's share of each batch, in the types that the model takes. */
export class Batches {
  private readonly first: number;
  private readonly end: number;
  private shuffle?: { epoch: number; indices: Uint32Array };

  constructor(
    private readonly dataset: Dataset,
    private readonly inputs: readonly Value[],
    private readonly order: Order,
    { rank, size }: { rank: number; size: number },
  ) {
    this.first = Math.ceil((order.batchSize * rank) / size);
    this.end = Math.ceil((order.batchSize * (rank + 1)) / size);
    for (const input of inputs) checkArray(dataset, input, this.end - this.first);
  }

  at(step: number): Record<string, TensorData> {
    const perEpoch = stepsPerEpoch(this.order);
    const epoch = Math.floor(step / perEpoch);
    if (this.shuffle?.epoch !== epoch) this.shuffle = { epoch, indices: shuffled(this.order, epoch) };
    const start = (step % perEpoch) * this.order.batchSize;
    const rows = this.shuffle.indices.subarray(start + this.first, start + this.end);
    return Object.fromEntries(
      this.inputs.map(({ name, type }) => {
        const array = this.dataset.arrays.get(name)!;
        const batch = array.dims.length > 0 ? rowsOf(array, rows) : array;
        return [name, batch.type === type ? batch : convertTensor(batch, type)];
      }),
    );
  }
}
