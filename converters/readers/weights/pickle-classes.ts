import { checkLimit } from '../../../graph/files/limits.js';
import { typeFromDescr } from '../../../graph/files/numpy-array.js';
import {
  asList,
  asString,
  Callable,
  damaged,
  isString,
  NumpyArray,
  NumpyType,
  refused,
  type PickleValue,
} from './pickle-values.js';

type Arguments = (PickleValue | undefined)[];

/** All that a pickle may name. None of these runs anything from the file. */
const STAND_INS = new Map<string, (args: Arguments) => PickleValue>([
  ['numpy.ndarray', () => new NumpyArray()],
  ['numpy.dtype', ([code]) => numpyType(asString(code))],
  ['numpy.core.multiarray._reconstruct', () => new NumpyArray()],
  ['numpy.core.multiarray.scalar', ([type, data]) => new NumpyArray(arrayContent([], type, false, data))],
  ['numpy.core.numeric._frombuffer', fromBuffer],
  ['collections.OrderedDict', ([pairs]) => dictOf(pairs)],
  ['collections.defaultdict', () => new Map()],
  ['builtins.dict', ([pairs]) => dictOf(pairs)],
  ['builtins.list', ([items]) => asList(items ?? [])],
  ['builtins.set', ([items]) => asList(items ?? [])],
  ['builtins.frozenset', ([items]) => asList(items ?? [])],
  ['builtins.bytes', encode],
  ['builtins.bytearray', encode],
  ['_codecs.encode', encode],
]);

export function findClass(module: string, name: string): Callable {
  const current = module.replace(/^__builtin__$/, 'builtins').replace(/^numpy\._core\./, 'numpy.core.');
  const call = STAND_INS.get(`${current}.${name}`);
  if (!call) throw refused(`${module}.${name}`);
  return new Callable(call);
}

/** What `__setstate__` would do. */
export function setState(state: PickleValue, target: PickleValue): void {
  if (target instanceof NumpyType) {
    target.byteOrder = asString(asList(state)[1]);
  } else if (target instanceof NumpyArray) {
    const [shape, type, fortranOrder, data] = asList(state).slice(-4);
    target.content = arrayContent(shape, type, Boolean(fortranOrder), data);
  } else if (!(target instanceof Map)) {
    // A dict's state is its attributes, such as the `_metadata` of a state dict, and holds no weights.
    throw damaged('a state has no object');
  }
}

function numpyType(code: string): NumpyType {
  typeFromDescr(code);
  return new NumpyType(code);
}

function arrayContent(
  shape: PickleValue | undefined,
  type: PickleValue | undefined,
  fortranOrder: boolean,
  data: PickleValue | undefined,
): NumpyArray['content'] {
  const sizes = asList(shape);
  checkLimit('rank', sizes.length);
  if (!(type instanceof NumpyType) || !isString(data) || sizes.some((size) => typeof size !== 'bigint')) {
    throw damaged('an array lacks its type, shape or data');
  }
  return { descr: type.byteOrder + type.code, dims: sizes.map(Number), fortranOrder, data };
}

function fromBuffer([data, type, shape, order]: Arguments): NumpyArray {
  const layout = asString(order);
  if (layout !== 'C' && layout !== 'F') throw refused('an array with permuted axes (use ascontiguousarray)');
  return new NumpyArray(arrayContent(shape, type, layout === 'F', data));
}

function dictOf(pairs: PickleValue = []): Map<PickleValue, PickleValue> {
  if (pairs instanceof Map) return pairs;
  // Emptied as it is read, so that a file cannot have one long list copied many times.
  const entries = asList(pairs).splice(0).map(asList);
  return new Map(entries.map(([key, value]) => [key ?? null, value ?? null]));
}

/** Bytes written as Latin-1 text stay text until an array needs them. */
function encode([text = new Uint8Array(), encoding]: Arguments): PickleValue {
  if (encoding !== undefined && !/^latin-?1$/.test(asString(encoding))) throw refused(asString(encoding));
  if (!isString(text)) throw damaged('bytes are not made from a string');
  return text;
}
