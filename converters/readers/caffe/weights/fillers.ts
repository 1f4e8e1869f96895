import { InputError, quote } from '../../../../graph/errors.js';
import { checkLimit } from '../../../../graph/files/limits.js';
import { elementCount, type TensorData } from '../../../../graph/tensor/tensor.js';
import type { Message } from '../../protobuf/message.js';

/** A stream of numbers that depends only on the seed and the tensor's name. */
class Stream {
  private state: number;

  constructor(seed: number, name: string) {
    const mix = (hash: number, letter: string): number => Math.imul(hash ^ letter.charCodeAt(0), 0x01000193);
    this.state = [...`${seed}:${name}`].reduce(mix, 0x811c9dc5);
  }

  /** Never exactly `low` or `high`. */
  uniform(low: number, high: number): number {
    let bits = (this.state = (this.state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return low + ((high - low) * (((bits ^ (bits >>> 16)) >>> 0) + 0.5)) / 2 ** 32;
  }

  normal(mean: number, deviation: number, mostDeviations = Infinity): number {
    for (;;) {
      const value = Math.sqrt(-2 * Math.log(this.uniform(0, 1))) * Math.cos(this.uniform(0, 2 * Math.PI));
      if (Math.abs(value) <= mostDeviations) return mean + deviation * value;
    }
  }
}

type Draw = (index: number) => number;
type Distribution = (filler: Message, dims: readonly number[], stream: Stream) => Draw;

function constant(filler: Message): Draw {
  const value = filler.float('value') ?? 0;
  return () => value;
}

function uniform(filler: Message, _dims: readonly number[], stream: Stream): Draw {
  const [low, high] = [filler.float('min') ?? 0, filler.float('max') ?? 1];
  return () => stream.uniform(low, high);
}

function normal(mostDeviations?: number): Distribution {
  return (filler, [outputs = 1], stream) => {
    // `sparse` is how many of the outputs an input reaches, on average.
    const sparse = filler.int('sparse') ?? -1;
    const [mean, deviation] = [filler.float('mean') ?? 0, filler.float('std') ?? 1];
    return () =>
      sparse >= 0 && stream.uniform(0, outputs) >= sparse
        ? 0
        : stream.normal(mean, deviation, mostDeviations);
  };
}

function fan(filler: Message, dims: readonly number[]): number {
  const [into, out] = [0, 1].map((axis) => elementCount(dims) / (dims[axis] ?? 1));
  const norm = filler.choice('variance_norm', ['FAN_IN', 'FAN_OUT', 'AVERAGE']) ?? 'FAN_IN';
  return { FAN_IN: into, FAN_OUT: out, AVERAGE: (into + out) / 2 }[norm];
}

function xavier(filler: Message, dims: readonly number[], stream: Stream): Draw {
  const bound = Math.sqrt(3 / fan(filler, dims));
  return () => stream.uniform(-bound, bound);
}

function msra(filler: Message, dims: readonly number[], stream: Stream): Draw {
  const deviation = Math.sqrt(2 / fan(filler, dims));
  return () => stream.normal(0, deviation);
}

/** The kernel with which a deconvolution interpolates. */
function bilinear(_filler: Message, dims: readonly number[]): Draw {
  const [height = 1, width = 1] = dims.slice(2);
  const tent = (at: number, size: number): number => 1 - Math.abs(at - (size - 1) / 2) / Math.ceil(size / 2);
  return (index) => tent(index % width, width) * tent(Math.floor(index / width) % height, height);
}

const DISTRIBUTIONS = new Map<string, Distribution>([
  ['constant', constant],
  ['uniform', uniform],
  ['gaussian', normal()],
  ['normal', normal()],
  ['truncated_normal', normal(2)],
  ['xavier', xavier],
  ['glorot_uniform', xavier],
  ['msra', msra],
  ['glorot_normal', msra],
  ['bilinear', bilinear],
]);

/** @param filler A FillerParameter, or the value of every element. */
export function fill(
  name: string,
  filler: Message | number,
  dims: readonly number[],
  seed: number,
): TensorData {
  checkLimit('tensorBytes', elementCount(dims) * Float32Array.BYTES_PER_ELEMENT);
  const data = new Float32Array(elementCount(dims));
  if (typeof filler === 'number') return { type: 'float32', dims, data: data.fill(filler) };
  const type = filler.string('type')?.toLowerCase() ?? 'constant';
  const distribution = DISTRIBUTIONS.get(type);
  if (!distribution) {
    const known = [...DISTRIBUTIONS.keys()].join(', ');
    throw new InputError(`The filler ${quote(type)} of ${quote(name)} is not one of ${known}.`);
  }
  const draw = distribution(filler, dims, new Stream(seed, name));
  for (let i = 0; i < data.length; i++) data[i] = draw(i);
  return { type: 'float32', dims, data };
}
