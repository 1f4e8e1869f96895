// Seeded data, and Dragon graphs of one operator.
import { elementCount, type TensorData } from '../../graph/tensor/tensor.js';
import { Random } from '../../test/support/random.js';

/** A prime, so that the repeats line up with no axis. */
const DISTINCT_VALUES = 1_000_003;

/** float32 values from `draw`, repeated where there are millions. */
export function floats(seed: number, dims: number[], draw = (random: Random) => random.normal()): TensorData {
  const random = new Random(seed);
  const data = new Float32Array(elementCount(dims));
  for (let i = 0; i < Math.min(data.length, DISTINCT_VALUES); i++) data[i] = draw(random);
  for (let i = DISTINCT_VALUES; i < data.length; i += DISTINCT_VALUES) data.copyWithin(i, 0, DISTINCT_VALUES);
  return { type: 'float32', dims, data };
}

/** Each is the field of Dragon's Argument message, such as `f: 0.25`. */
export type DragonArguments = Record<string, string>;

export function graphOf(type: string, inputs: string[], output: string, args: DragonArguments): string {
  const fields = [
    `type: "${type}"`,
    ...inputs.map((input) => `input: "${input}"`),
    `output: "${output}"`,
    ...Object.entries(args).map(([name, value]) => `arg { name: "${name}" ${value} }`),
  ];
  return `op { ${fields.join(' ')} } output: "${output}"`;
}
