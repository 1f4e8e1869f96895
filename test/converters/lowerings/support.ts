import { lowerNetwork } from '../../../converters/network/lower-network.js';
import type { ArgumentValue, Dialect, Network, Phase } from '../../../converters/network/operator.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { Dim } from '../../../graph/model.js';
import { elementCount, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { writeModel } from '../../../graph/onnx/write.js';
import type { Tensors } from '../../support/cases.js';
import { runOnStock } from '../../support/run.js';

export type Args = Record<string, ArgumentValue>;

export interface OneOperator {
  type: string;
  args?: Args;
  dialect?: Dialect;
  phase?: Phase;
  /** Fed at run time. */
  inputs?: Tensors;
  weights?: Tensors;
  /** The operator's inputs; by default all of `inputs`, then all of `weights`. */
  reads?: string[];
  outputs?: string[];
  /** Which axes of the inputs are left open. */
  open?: (axis: number, input: string) => boolean;
  hidesRanks?: boolean;
}

/** A tensor from a number or from nested lists. */
export function t(values: unknown, type: DataType = 'float32'): TensorData {
  const dimsOf = (item: unknown): number[] => (Array.isArray(item) ? [item.length, ...dimsOf(item[0])] : []);
  return tensorOf(type, dimsOf(values), [values].flat(8) as number[]);
}

export function lowerOne(spec: OneOperator) {
  const {
    type,
    args = {},
    dialect = '2019',
    phase = 'test',
    inputs = {},
    weights = {},
    outputs = ['y'],
  } = spec;
  const reads = spec.reads ?? Object.keys({ ...inputs, ...weights });
  const described = Object.entries(inputs).map(([name, { type, dims }]) => {
    const open = dims.map((size, axis): Dim => (spec.open?.(axis, name) ? `${name}_${axis}` : size));
    return [name, { type, dims: spec.hidesRanks ? undefined : open }] as const;
  });
  const network: Network = {
    name: 'one',
    dialect,
    phase,
    operators: [{ name: 'op', type, inputs: reads, outputs, args: new Map(Object.entries(args)) }],
    inputs: new Map(described),
    outputs,
    losses: new Map(),
    multipliers: new Map(),
    warnings: [],
  };
  return lowerNetwork(network, new Map(Object.entries(weights)));
}

/** Runs one operator on stock onnxruntime, and checks the shapes that its model declares. */
export async function runOne(spec: OneOperator, feeds: Tensors = {}): Promise<Tensors> {
  const { model } = lowerOne(spec);
  const results = await runOnStock(writeModel(model), { ...spec.inputs, ...feeds });
  for (const { name, dims } of model.graph.outputs) {
    const actual = results[name].dims;
    if (
      dims &&
      `${dims.map((dim, axis) => (typeof dim === 'number' ? dim : actual[axis]))}` !== `${actual}`
    ) {
      throw new Error(`${name} is declared as [${dims}], but is [${actual}]`);
    }
  }
  return results;
}

export function generate(dims: readonly number[], valueAt: (...index: number[]) => number): TensorData {
  const values = Array.from({ length: elementCount(dims) }, (_, flat) =>
    valueAt(...dims.map((size, axis) => Math.floor(flat / elementCount(dims.slice(axis + 1))) % size)),
  );
  return tensorOf('float32', dims, values);
}

/** Undefined outside the tensor. */
export function at({ dims, data }: TensorData, ...index: number[]): number | undefined {
  if (index.some((i, axis) => i < 0 || i >= dims[axis])) return undefined;
  return Number(data[index.reduce((flat, i, axis) => flat * dims[axis] + i, 0)]);
}

export function sumOver(count: number, term: (i: number) => number): number {
  return Array.from({ length: count }, (_, i) => term(i)).reduce((a, b) => a + b, 0);
}

/** A channels-first image in the given layout. */
export function inLayout(x: TensorData, format: string): TensorData {
  const [n, c, h, w] = x.dims;
  return format === 'NCHW' ? x : generate([n, h, w, c], (i, y, z, k) => at(x, i, k, y, z)!);
}
