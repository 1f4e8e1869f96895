import type { Preprocessing } from '../graph/metadata/pictures.js';
import { InputError, quote } from '../graph/errors.js';
import { DATA_TYPES, isDataType } from '../graph/tensor/data-type.js';
import { isDeferred } from '../graph/tensor/deferred.js';
import { elementCount, tensorOf, viewAsBytes, type TensorData } from '../graph/tensor/tensor.js';
import { checkInputDescription, type InputDescription } from './network/inputs/input-types.js';
import type { ArgumentValue, Dialect, Phase, Weights } from './network/operator.js';
import { FLAVOURS, type Flavour } from './readers/caffe/flavour.js';
import type { Assumptions } from './readers/exported/guesses.js';
import { readWeights } from './readers/index.js';

type Named<T> = Readonly<Record<string, T>> | ReadonlyMap<string, T>;

/** A tensor of ours or of onnxruntime's. Its data may also be a plain array of values. */
export interface WeightTensor {
  readonly type: string;
  readonly dims: readonly number[];
  readonly data: ArrayLike<unknown>;
}

export type WeightSource = Uint8Array | ArrayBuffer | Named<WeightTensor>;

export interface ConvertOptions {
  /** The bytes of a pickle, .caffemodel, .npz or safetensors file, or tensors by name. Several are merged. */
  weights?: WeightSource | readonly WeightSource[];
  /** Needed only where use does not tell an input's type and rank, or to fix its sizes. An inner tensor cuts the graph there. */
  inputs?: Named<InputDescription>;
  /** The graph's own by default. May name inner tensors. */
  outputs?: readonly string[];
  /** The graph's own by default, and 'test' for Caffe. */
  phase?: Phase;
  /** Needed only for a GraphDef that does not show which release wrote it. */
  dialect?: Dialect;
  /** Whose defaults a Caffe net has. By default 'dragon' where the files show it, and else 'bvlc'. */
  caffe?: Flavour;
  /** Dragon's arguments that an ONNX export lost, by the type or the name of a node: `{ Relu: { max_value: 6 } }`. */
  assume?: Readonly<Record<string, Readonly<Record<string, ArgumentValue | boolean>>>>;
  /** Lets a Caffe net's fillers make the weights that are missing. */
  initialize?: boolean | { seed: number };
  /** How a picture becomes the input. It is kept in the model, with what the graph itself says of that. */
  pictures?: Partial<Preprocessing>;
  /** The names of the classes, in the order of the scores. They are kept in the model. */
  classes?: readonly string[];
  /** The name of the file that takes the weights of a model over 2 GB. */
  externalDataPath?: string;
}

/** The options, found sound, in the form that the readers and the lowerings take. */
export interface Settings extends Pick<
  ConvertOptions,
  'outputs' | 'phase' | 'dialect' | 'caffe' | 'externalDataPath'
> {
  weights: Weights;
  inputs: Map<string, InputDescription>;
  assume: Assumptions;
  fillSeed?: number;
}

const OPTION_NAMES = [
  'weights',
  'inputs',
  'outputs',
  'phase',
  'dialect',
  'caffe',
  'assume',
  'initialize',
  'pictures',
  'classes',
  'externalDataPath',
];

export function asBytes(given: unknown): Uint8Array | undefined {
  if (ArrayBuffer.isView(given)) return viewAsBytes(given);
  return given instanceof ArrayBuffer ? new Uint8Array(given) : undefined;
}

function entriesOf<T>(named: Named<T>, option: string, expected: string): [string, T][] {
  if (named instanceof Map) return [...named];
  if (named && typeof named === 'object' && !Array.isArray(named) && !(named instanceof Promise))
    return Object.entries(named);
  throw new InputError(`The '${option}' option must be ${expected}.`);
}

export function checkWeight(name: string, tensor: WeightTensor): TensorData {
  if (isDeferred(tensor as TensorData)) return tensor as TensorData;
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

export function weightsOf(given: WeightSource): Weights {
  const bytes = asBytes(given);
  if (bytes) return readWeights(bytes);
  const tensors = entriesOf(given as Named<WeightTensor>, 'weights', "a file's bytes or a record of tensors");
  return new Map(tensors.map(([name, tensor]) => [name, checkWeight(name, tensor)]));
}

/** Each source comes with the words that name it in an error. */
export function mergeWeights(sources: readonly (readonly [label: string, Weights])[]): Weights {
  if (sources.length === 1) return sources[0][1];
  const merged: Weights = new Map();
  for (const [label, weights] of sources) {
    for (const [name, tensor] of weights) {
      if (merged.has(name)) {
        const [first] = sources.find(([, earlier]) => earlier.has(name))!;
        throw new InputError(
          `The weight ${quote(name)} is in both ${first} and ${label}. Keep it in only one.`,
        );
      }
      merged.set(name, tensor);
    }
  }
  return merged;
}

function assumptionsOf(given: NonNullable<ConvertOptions['assume']>): Assumptions {
  const expected = 'a record such as { Relu: { max_value: 6 } }';
  const valueOf = (value: unknown): ArgumentValue => {
    const items = [value].flat();
    if (typeof value === 'boolean') return Number(value);
    if (['number', 'string'].some((type) => items.every((item) => typeof item === type)))
      return value as ArgumentValue;
    throw new InputError(`The 'assume' option must be ${expected}, with numbers, strings or lists of them.`);
  };
  return new Map(
    entriesOf(given, 'assume', expected).map(([node, args]) => [
      node,
      new Map(entriesOf(args, 'assume', expected).map(([name, value]) => [name, valueOf(value)])),
    ]),
  );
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
  const { outputs, phase, dialect, caffe, externalDataPath } = options;
  if (caffe !== undefined && !FLAVOURS.includes(caffe))
    throw new InputError(`The 'caffe' option must be 'bvlc' or 'dragon', not ${quote(String(caffe))}.`);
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
    caffe,
    externalDataPath,
    inputs: new Map(inputs.map(([name, description]) => [name, checkInputDescription(name, description)])),
    weights: mergeWeights(
      [options.weights ?? {}].flat().map((source, i) => [`weights[${i}]`, weightsOf(source)]),
    ),
    assume: assumptionsOf(options.assume ?? {}),
    fillSeed: fillSeedOf(options.initialize),
  };
}
