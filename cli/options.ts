import { InvalidArgumentError, Option } from 'commander';

import type { SessionOptions } from '../custom-ops/node/index.js';
import { TASK_NAMES } from '../training/tasks/table.js';
import { PRECISIONS } from '../training/trainer/trainer-options.js';

export interface DeviceFlags {
  device: 'cpu' | 'cuda' | 'webgpu' | 'wasm';
  threads?: number;
  allowTf32?: boolean;
}

export function jsonOption(): Option {
  return new Option('--json', 'print the result as JSON');
}

export function taskOption(): Option {
  return new Option('--task <name>', 'what the model is for (default: the model or the data tell)').choices(
    TASK_NAMES,
  );
}

export function deviceOption(): Option {
  return new Option('--device <name>', 'where to run')
    .choices(['cpu', 'cuda', 'webgpu', 'wasm'])
    .default('cpu');
}

export function tf32Option(): Option {
  return new Option('--allow-tf32', 'on cuda, faster matrix multiplications with fewer digits');
}

export function precisionOption(): Option {
  return new Option(
    '--precision <type>',
    'of convolutions and matrix multiplications, on the CPU (default: float32; in the recipe, the faster)',
  ).choices(PRECISIONS);
}

export function threadsOption(): Option {
  return new Option('--threads <count>', 'threads within an operator (default: one a core)').argParser(
    integer(1),
  );
}

export function integer(least: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text)) && Number(text) >= least)
      return Number(text);
    throw new InvalidArgumentError(`Give a whole number of at least ${least}.`);
  };
}

/** Parses an option that may be given several times. */
export function repeated<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

export function parseAmount(text: string): number {
  if (text.trim() && Number(text) >= 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError('Give a number of at least 0.');
}

/** Level 4 keeps onnxruntime from logging an error that it also throws. */
export function sessionOptionsOf({
  device,
  threads,
  allowTf32,
}: DeviceFlags): Pick<SessionOptions, 'device' | 'intraOpNumThreads' | 'allowTf32' | 'logSeverityLevel'> {
  return { device, intraOpNumThreads: threads, allowTf32, logSeverityLevel: 4 };
}
