import { InputError, quote } from '../../../graph/errors.js';
import { ByteReader } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { readArray } from '../../../graph/files/numpy-array.js';
import { byteLengthOf, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import type { Weights } from '../../network/operator.js';
import { NESTING } from './nesting.js';
import { asBytes, asString, damaged, isString, NumpyArray, type PickleValue } from './pickle-values.js';
import { unpickle } from './unpickler.js';

/** The first of the pickles in a checkpoint from PyTorch before 1.6. */
const PYTORCH_MAGIC = 0x1950a86a20f9469cfc6cn;
/** Python shares equal short strings, so a few bytes may serve many arrays. */
const SHARED_BYTES = 8;

/** A tensor inside nested containers is named by its path. */
export function readPickle(bytes: Uint8Array): Weights {
  const root = unpickle(new ByteReader(bytes, 'The pickle'));
  if (root === PYTORCH_MAGIC) {
    throw new InputError(
      'This is a PyTorch checkpoint. Load it there and write its tensors with numpy.savez.',
    );
  }
  if (!(root instanceof Map)) throw new InputError('The pickle must hold a dict of names to NumPy arrays.');

  const weights: Weights = new Map();
  const tensorFor = arrayReader(bytes.length);
  let visits = 0;
  let skipped = 0;
  let nameLengths = 0;
  function visit(value: PickleValue, name: string, depth: number): void {
    // These also stop containers that hold themselves, or one another many times over.
    checkLimit('nesting', depth);
    checkLimit('entries', ++visits);
    checkLimit('headerBytes', (nameLengths += name.length));
    if (value instanceof Map || Array.isArray(value)) {
      for (const [key, child] of value.entries()) {
        const label = labelOf(key, child);
        if (label === undefined) checkLimit('instructions', ++skipped);
        else visit(child, depth > 0 ? name + NESTING + label : label, depth + 1);
      }
    }
    const tensor = value instanceof NumpyArray ? tensorFor(value) : scalarOf(value);
    if (!tensor) return;
    if (weights.has(name)) throw new InputError(`The pickle holds ${quote(name)} twice.`);
    weights.set(name, tensor);
  }
  visit(root, '', 0);
  return weights;
}

/** Undefined for what holds no weights: numbers in lists are settings and logs. */
function labelOf(key: PickleValue, child: PickleValue): string | undefined {
  if (isString(key)) return asString(key);
  return typeof key !== 'object' && typeof child === 'object' ? String(key) : undefined;
}

/** Python's numbers take the types that Dragon gives them. */
function scalarOf(value: PickleValue): TensorData | undefined {
  if (typeof value === 'number') return tensorOf('float32', [], [value]);
  if (typeof value === 'boolean') return tensorOf('bool', [], [Number(value)]);
  const isInt64 = typeof value === 'bigint' && BigInt.asIntN(64, value) === value;
  return isInt64 ? tensorOf('int64', [], [value]) : undefined;
}

/** Builds each array once, and never more data than the file holds. */
function arrayReader(fileLength: number): (array: NumpyArray) => TensorData {
  const built = new Map<NumpyArray, TensorData>();
  let remaining = fileLength;
  return (array) => {
    if (!array.content) throw damaged('an array has no data');
    let tensor = built.get(array);
    if (!tensor) {
      tensor = readArray(array.content, asBytes(array.content.data));
      built.set(array, tensor);
      remaining -= byteLengthOf(tensor) - SHARED_BYTES;
      if (remaining < 0) throw damaged('its arrays are larger than the file');
    }
    return tensor;
  };
}
