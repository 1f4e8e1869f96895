import { InputError, messageOf, quote } from '../../../graph/errors.js';
import { crc32 } from '../../../graph/files/crc32.js';
import {
  isSafetensors,
  readSafetensors,
  writeSafetensors,
  type Safetensors,
} from '../../../graph/files/safetensors.js';
import {
  checkOptions,
  checkValue,
  COUNT,
  listOf,
  NAME,
  NON_NEGATIVE,
  OBJECT,
  oneOf,
  POSITIVE,
  quoteAll,
  required,
} from '../../../graph/option-checks.js';
import { bytesOf, type TensorData } from '../../../graph/tensor/tensor.js';
import type { Recipe } from '../recipe/recipe.js';
import { PRECISIONS } from '../trainer-options.js';

/** Raise it when a stored name or meaning changes, and keep reading the older formats. */
const FORMAT_VERSION = 1;

const OWN_PREFIX = 'dragon-onnx.';
const VERSION_KEY = `${OWN_PREFIX}checkpoint`;
const PROGRESS_KEY = `${OWN_PREFIX}progress`;
const CHECKSUM_KEY = `${OWN_PREFIX}checksum`;
const RECIPE_KEY = `${OWN_PREFIX}recipe`;
const RECIPE_VERSION = 1;

export interface Progress {
  optimizer: string;
  /** Steps taken. */
  step: number;
  seed: number;
  /** That of the last step, or 0. */
  learningRate: number;
}

/** Everything that a run has besides its graph and options. */
export interface Checkpoint {
  progress: Progress;
  /** Every weight by its name, and the optimizer's tensors by `slotKey`. */
  tensors: Map<string, TensorData>;
  /** The caller's own. */
  metadata: Map<string, string>;
  /** Where the run began with one. */
  recipe?: Recipe;
}

function checksumOf(tensors: ReadonlyMap<string, TensorData>, progress: string): string {
  const parts = [...tensors.keys()].sort().map((name) => crc32(bytesOf(tensors.get(name)!)));
  return crc32(new TextEncoder().encode(`${progress}${parts}`)).toString(16);
}

export function writeCheckpoint({ progress, tensors, metadata, recipe }: Checkpoint): Uint8Array {
  for (const [key, value] of metadata) {
    if (typeof value === 'string' && !key.startsWith(OWN_PREFIX)) continue;
    throw new InputError(`metadata ${quote(key)} must hold text, and may not start with '${OWN_PREFIX}'.`);
  }
  const { optimizer, step, seed, learningRate } = progress;
  const text = JSON.stringify({ optimizer, step, seed, learningRate });
  const own = {
    [VERSION_KEY]: String(FORMAT_VERSION),
    [PROGRESS_KEY]: text,
    [CHECKSUM_KEY]: checksumOf(tensors, text),
    ...(recipe && { [RECIPE_KEY]: JSON.stringify({ version: RECIPE_VERSION, ...recipe }) }),
  };
  return writeSafetensors(tensors, new Map([...Object.entries(own), ...metadata]));
}

function checkVersion({ metadata }: Safetensors): void {
  const version = metadata.get(VERSION_KEY);
  if (version === undefined) {
    throw new InputError(
      'It holds weights but no training state. Give it to convert as the weights instead.',
    );
  }
  if (version !== String(FORMAT_VERSION)) {
    throw new InputError(
      `It has format ${quote(version)}, and this release reads ${FORMAT_VERSION}. Upgrade dragon-onnx.`,
    );
  }
}

function readProgress(text: string): Progress {
  try {
    const progress: unknown = JSON.parse(text);
    const [optimizer, count, learningRate] = [NAME, COUNT, NON_NEGATIVE].map(required);
    checkOptions('progress', progress, { optimizer, step: count, seed: count, learningRate });
    return progress as Progress;
  } catch (cause) {
    throw new InputError(`Its record of the run is damaged: ${messageOf(cause)}`, { cause });
  }
}

function readRecipe(text: string): Recipe {
  try {
    const { version, ...recipe } = JSON.parse(text) as Recipe & { version: unknown };
    if (version !== RECIPE_VERSION) throw new InputError(`It has format ${version}. Upgrade dragon-onnx.`);
    checkOptions('recipe', recipe, {
      optimizer: required(OBJECT),
      rates: required(OBJECT),
      fresh: required(listOf(NAME)),
      precision: required(oneOf(PRECISIONS)),
      memory: required(POSITIVE),
      pictures: OBJECT,
    });
    checkValue('recipe.rates', Object.values(recipe.rates), listOf(POSITIVE));
    return recipe;
  } catch (cause) {
    throw new InputError(`Its recipe cannot be read: ${messageOf(cause)}`, { cause });
  }
}

export function readCheckpoint(bytes: Uint8Array): Checkpoint {
  if (!isSafetensors(bytes)) {
    throw new InputError(bytes.length <= 8 ? 'It is empty or truncated.' : 'It is not a safetensors file.');
  }
  const file = readSafetensors(bytes);
  checkVersion(file);
  const text = file.metadata.get(PROGRESS_KEY) ?? '';
  const progress = readProgress(text);
  if (file.metadata.get(CHECKSUM_KEY) !== checksumOf(file.tensors, text)) {
    throw new InputError(
      'Its contents do not match its checksum, so it is damaged. Use an earlier checkpoint.',
    );
  }
  const metadata = new Map([...file.metadata].filter(([key]) => !key.startsWith(OWN_PREFIX)));
  const recipe = file.metadata.get(RECIPE_KEY);
  return { progress, tensors: file.tensors, metadata, ...(recipe && { recipe: readRecipe(recipe) }) };
}

/** Takes `found` in the place of `fresh`, the start of a new run, or says why it does not fit. */
export function adoptCheckpoint(found: Checkpoint, fresh: Checkpoint): Checkpoint {
  if (found.progress.optimizer !== fresh.progress.optimizer) {
    const [was, is] = [found, fresh].map(({ progress }) => quote(progress.optimizer));
    throw new InputError(`It was trained with the optimizer ${was}, not ${is}.`);
  }
  const advice = 'Use the same model and the same trainable weights.';
  const missing = [...fresh.tensors.keys()].filter((name) => !found.tensors.has(name));
  if (missing.length > 0) throw new InputError(`It lacks ${quoteAll(missing)}. ${advice}`);
  const extra = [...found.tensors.keys()].filter((name) => !fresh.tensors.has(name));
  if (extra.length > 0)
    throw new InputError(`It holds ${quoteAll(extra)}, which this run has not. ${advice}`);
  const tensors = new Map([...fresh.tensors.keys()].map((name) => [name, found.tensors.get(name)!]));
  for (const [name, tensor] of tensors) {
    const [was, is] = [tensor, fresh.tensors.get(name)!].map(({ type, dims }) => `${type} [${dims}]`);
    if (was !== is) throw new InputError(`Its ${quote(name)} is ${was}, and the model's is ${is}. ${advice}`);
  }
  return { ...found, tensors };
}
