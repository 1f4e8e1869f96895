import { InputError, quote } from '../graph/errors.js';
import { DATA_TYPES, isDataType } from '../graph/tensor/data-type.js';
import { elementCount, tensorOf, viewAsBytes, type TensorData } from '../graph/tensor/tensor.js';
import { checkInputDescription, type InputDescription } from './network/input-types.js';
import type { Dialect, Phase, Weights } from './network/operator.js';
import { readWeights } from './readers/index.js';

type Named<T> = Readonly<Record<string, T>> | ReadonlyMap<string, T>;

/** A tensor of ours or of onnxruntime's. Its data may also be a plain array of values. */
export interface WeightTensor {
  readonly type: string;
  readonly dims: readonly number[];
  readonly data: ArrayLike<unknown>;
}

export interface ConvertOptions {
  /** The bytes of a pickle, .caffemodel, .npz or safetensors file, or tensors by name. */
  weights?: Uint8Array | ArrayBuffer | Named<WeightTensor>;
  /** Needed only where use does not tell an input's type and rank, or to fix its sizes. */
  inputs?: Named<InputDescription>;
  /** The graph's own by default. May name inner tensors. */
  outputs?: readonly string[];
  /** The graph's own by default, and 'test' for Caffe. */
  phase?: Phase;
  /** Needed only for a GraphDef that does not show which release wrote it. */
  dialect?: Dialect;
  /** Lets a Caffe net's fillers make the weights that are missing. */
  initialize?: boolean | { seed: number };
  /** The name of the file that takes the weights of a model over 2 GB. */
  externalDataPath?: string;
}

/** The options, found sound, in the form that the readers and the lowerings take. */
export interface Settings extends Pick<ConvertOptions, 'outputs' | 'phase' | 'dialect' | 'externalDataPath'> {
  weights: Weights;
  inputs: Map<string, InputDescription>;
  fillSeed?: number;
}

const OPTION_NAMES = ['weights', 'inputs', 'outputs', 'phase', 'dialect', 'initialize', 'externalDataPath'];

export function asBytes(given: unknown): Uint8Array | undefined {
  if (ArrayBuffer.isView(given)) return viewAsBytes(given);
  return given instanceof ArrayBuffer ? new Uint8Array(given) : undefined;
}

function entriesOf<T>(named: Named<T>, option: string, expected: string): [string, T][] {
  if (named instanceof Map) return [...named];
  if (typeof named === 'object' && !Array.isArray(named) && !(named instanceof Promise))
    return Object.entries(named);
  throw new InputError(`The '${option}' option must be ${expected}.`);
}

export function checkWeight(name: string, tensor: WeightTensor): TensorData {
  const { type, dims, data } = tensor ?? {};
  const shaped = Array.isArray(dims) && dims.every((size) => Number.isSafeInteger(size) && size >= 0);
  if (!shaped || !isDataType(type) || !(Array.isArray(data) || data instanceof DATA_TYPES[type].array)) {
    throw new InputError(
      `The weight ${quote(name)} must be a tensor: { type, dims, data }, with data of that type.`,
    );
  }
  if (data.length !== elementCount(dims)) {
    throw new InputError(`The weight ${quote(name)} has the shape [${dims}], but ${data.length} values.`);
  }
  return Array.isArray(data) ? tensorOf(type, dims, data) : ({ type, dims, data } as TensorData);
}

function weightsOf(given: NonNullable<ConvertOptions['weights']>): Weights {
  const bytes = asBytes(given);
  if (bytes) return readWeights(bytes);
  const tensors = entriesOf(given as Named<WeightTensor>, 'weights', "a file's bytes or a record of tensors");
  return new Map(tensors.map(([name, tensor]) => [name, checkWeight(name, tensor)]));
}

function fillSeedOf(initialize: ConvertOptions['initialize']): number | undefined {
  if (!initialize) return undefined;
  const seed = initialize === true ? 0 : initialize.seed;
  if (!Number.isSafeInteger(seed))
    throw new InputError("The 'initialize' option must be true, or { seed } with an integer.");
  return seed;
}

export function readOptions(options: ConvertOptions): Settings {
  if (typeof options !== 'object' || !options || asBytes(options))
    throw new InputError('The weights go inside the options: convert(graph, { weights }).');
  const unknown = Object.keys(options).find((name) => !OPTION_NAMES.includes(name));
  if (unknown !== undefined) {
    throw new InputError(
      `There is no option ${quote(unknown)}. The options of convert are ${OPTION_NAMES.join(', ')}.`,
    );
  }
  const { outputs, phase, dialect, externalDataPath } = options;
  if (phase !== undefined && phase !== 'train' && phase !== 'test') {
    throw new InputError(`The phase must be 'train' or 'test', not ${quote(String(phase))}.`);
  }
  if (
    outputs !== undefined &&
    !(Array.isArray(outputs) && outputs.every((name) => typeof name === 'string'))
  ) {
    throw new InputError("The 'outputs' option must be a list of tensor names.");
  }
  const inputs = entriesOf(options.inputs ?? {}, 'inputs', 'a record of { type, dims } by input name');
  return {
    outputs,
    phase,
    dialect: typeof dialect === 'number' ? (String(dialect) as Dialect) : dialect,
    externalDataPath,
    inputs: new Map(inputs.map(([name, description]) => [name, checkInputDescription(name, description)])),
    weights: weightsOf(options.weights ?? {}),
    fillSeed: fillSeedOf(options.initialize),
  };
}
