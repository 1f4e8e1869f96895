import { Command } from 'commander';
import type { InferenceSession } from 'onnxruntime-common';
import { createSession, Tensor } from '../../custom-ops/node/index.js';
import { InputError, quote } from '../../graph/errors.js';
import { writeFileAtomically, type FileContents } from '../../graph/files/node-files.js';
import { npyParts } from '../../graph/files/npy.js';
import { writeNpz } from '../../graph/files/npz.js';
import { table } from '../../graph/table.js';
import { tensorOf, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { RANDOM_STATE } from '../../graph/training-info.js';
import { inputTypesOf, parseFeedFile, readFeeds, type FeedFile } from '../feeds.js';
import { refuseToOverwrite } from '../files.js';
import { deviceOption, integer, jsonOption, repeated, threadsOption, type Device } from '../options.js';
import { formatType, print } from '../print.js';

interface RunOptions {
  input?: FeedFile[];
  output?: string;
  fetch?: string[];
  seed: number;
  device: Device;
  threads?: number;
  json?: boolean;
}

const PREVIEW_LENGTH = 6;

function preview(tensor: TensorData): string {
  const first = toNumbers({ ...tensor, data: tensor.data.subarray(0, PREVIEW_LENGTH) });
  const shown = first.map((value) => (Number.isInteger(value) ? value : Number(value.toPrecision(6))));
  return shown.join(' ') + (tensor.data.length > PREVIEW_LENGTH ? ' ...' : '');
}

/** JSON has no NaN or Infinity, so those go as text. */
function jsonValues(tensor: TensorData): (number | string)[] {
  return toNumbers(tensor).map((value) => (Number.isFinite(value) ? value : String(value)));
}

function isNpyPath(path: string | undefined): boolean {
  return /\.npy$/i.test(path ?? '');
}

function outputsToFetch({ outputNames }: InferenceSession, { fetch, output }: RunOptions): readonly string[] {
  const names = fetch ?? outputNames;
  const known = outputNames.map(quote).join(', ');
  const unknown = names.find((name) => !outputNames.includes(name));
  if (unknown !== undefined)
    throw new InputError(`The model has no output ${quote(unknown)}. It has ${known}.`);
  if (isNpyPath(output) && names.length > 1) {
    throw new InputError(
      `A .npy file holds one array. Write an .npz file, or pick one of ${known} with --fetch.`,
    );
  }
  return names;
}

function encode(path: string, results: Map<string, TensorData>): FileContents {
  return isNpyPath(path) ? npyParts([...results.values()][0]) : writeNpz(results);
}

async function runSession(session: InferenceSession, files: FeedFile[], options: RunOptions): Promise<void> {
  const names = outputsToFetch(session, options);
  const inputs = inputTypesOf(session);
  const randomState = tensorOf('int64', [2], [options.seed, 0]);
  const feeds = await readFeeds(
    files,
    inputs,
    new Map(inputs.has(RANDOM_STATE) ? [[RANDOM_STATE, randomState]] : []),
  );
  const tensors = [...feeds].map(([name, { type, data, dims }]) => [name, new Tensor(type, data, dims)]);
  const fetched = await session.run(Object.fromEntries(tensors), names);
  const results = new Map(names.map((name) => [name, fetched[name] as TensorData]));

  const file = options.output;
  if (file) await writeFileAtomically(file, encode(file, results));
  const outputs = [...results].map(([name, tensor]) => [
    name,
    { type: tensor.type, dims: tensor.dims, data: options.json && !file ? jsonValues(tensor) : undefined },
  ]);
  print(options.json, { outputs: Object.fromEntries(outputs), file }, [
    ...table([...results].map(([name, tensor]) => [name, formatType(tensor), preview(tensor)])),
    ...(file ? [`Wrote ${file}`] : []),
  ]);
}

async function run(model: string, data: FeedFile[] = [], options: RunOptions): Promise<void> {
  const files = [...data, ...(options.input ?? [])];
  if (options.output) await refuseToOverwrite(options.output, [model, ...files.map(({ path }) => path)]);
  // Level 4 keeps onnxruntime from logging an error that it also throws.
  const session = await createSession(model, {
    device: options.device,
    intraOpNumThreads: options.threads,
    logSeverityLevel: 4,
  });
  try {
    await runSession(session, files, options);
  } finally {
    await session.release();
  }
}

export function runCommand(): Command {
  return new Command('run')
    .description('run an ONNX model on .npy or .npz data')
    .argument('<model>', 'an ONNX file')
    .argument(
      '[data...]',
      'an .npz file, NAME=FILE.npy, or FILE.npy for a model with one input',
      repeated(parseFeedFile),
    )
    .option('-i, --input <data>', 'the same as a data argument', repeated(parseFeedFile))
    .option('-o, --output <file>', 'write the results as .npz, or one result as .npy')
    .option('--fetch <name>', 'compute this output only; may be repeated', repeated(String))
    .option('--seed <number>', 'for a model with random operators', integer(0), 0)
    .addOption(deviceOption())
    .addOption(threadsOption())
    .addOption(jsonOption())
    .action(run);
}
