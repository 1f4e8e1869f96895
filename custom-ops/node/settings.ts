// Checks onnxruntime's session and run options, and turns them into what the addon reads.
import { dirname } from 'node:path';
import type { InferenceSession } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import type { ModelSource } from './model-source.js';
import type { RunSettings, SessionSettings } from './native/addon.js';

const OPTIMIZATION_LEVELS = { disabled: 0, basic: 1, extended: 2, layout: 3, all: 99 };
const EXECUTION_MODES = { sequential: 0, parallel: 1 };
const INT32_MAX = 2 ** 31 - 1;
const MOST_THREADS = 4096;

/** With these entries a session would go on reading the model's bytes, which are freed once it is made. */
const BORROWING_ENTRIES = new Set([
  'session.use_ort_model_bytes_directly',
  'session.use_ort_model_bytes_for_initializers',
  'session.use_external_initializer_file_buffers_directly',
]);

export function checkInteger(name: string, value: unknown, least: number, most: number = INT32_MAX): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value;
  throw new InputError(
    `${name} must be a whole number from ${least} to ${most}, not ${quote(String(value))}.`,
  );
}

function optionalCount(name: string, value: unknown, most?: number): number | undefined {
  return value === undefined ? undefined : checkInteger(name, value, 0, most);
}

function optionalChoice(name: string, value: unknown, choices: Record<string, number>): number | undefined {
  if (value === undefined) return undefined;
  if (Object.hasOwn(choices, String(value))) return choices[String(value)];
  throw new InputError(
    `${name} must be one of ${Object.keys(choices).join(', ')}, not ${quote(String(value))}.`,
  );
}

/** `{ session: { x: true } }` is the entry `session.x` = `1`. */
function configEntries(extra: object = {}, prefix: string = ''): [string, string][] {
  return Object.entries(extra).flatMap(([key, value]): [string, string][] => {
    if (value === undefined || value === null) return [];
    if (typeof value === 'object') return configEntries(value, `${prefix}${key}.`);
    return [[prefix + key, String(typeof value === 'boolean' ? Number(value) : value)]];
  });
}

function commonSettings(options: InferenceSession.SessionOptions | InferenceSession.RunOptions): RunSettings {
  return {
    logSeverityLevel: optionalCount('logSeverityLevel', options.logSeverityLevel, 4),
    logVerbosityLevel: optionalCount('logVerbosityLevel', options.logVerbosityLevel),
    config: configEntries(options.extra).filter(([key]) => !BORROWING_ENTRIES.has(key)),
  };
}

export function sessionSettings(
  options: InferenceSession.SessionOptions,
  source: ModelSource,
): SessionSettings {
  if (options.epContextDataRead) {
    throw new InputError('epContextDataRead is for providers that this backend does not use. Leave it out.');
  }
  const common = commonSettings(options);
  if (source.path)
    common.config.unshift(['session.model_external_initializers_file_folder_path', dirname(source.path)]);
  return {
    ...common,
    intraOpNumThreads: optionalCount('intraOpNumThreads', options.intraOpNumThreads, MOST_THREADS),
    interOpNumThreads: optionalCount('interOpNumThreads', options.interOpNumThreads, MOST_THREADS),
    optimizationLevel: optionalChoice(
      'graphOptimizationLevel',
      options.graphOptimizationLevel,
      OPTIMIZATION_LEVELS,
    ),
    executionMode: optionalChoice('executionMode', options.executionMode, EXECUTION_MODES),
    disableCpuMemArena: options.enableCpuMemArena === false,
    disableMemPattern: options.enableMemPattern === false,
    logId: options.logId,
    profileFilePrefix: options.enableProfiling
      ? (options.profileFilePrefix ?? 'onnxruntime_profile_')
      : undefined,
    optimizedModelFilePath: options.optimizedModelFilePath,
    freeDimensions: Object.entries(options.freeDimensionOverrides ?? {}).map(([name, size]) => [
      name,
      checkInteger(`The size of dimension ${quote(name)}`, size, 0, Number.MAX_SAFE_INTEGER),
    ]),
    externalData: source.externalData.map(({ path, data }) => [path, data]),
  };
}

export function runSettings(options: InferenceSession.RunOptions): RunSettings | undefined {
  if (Object.keys(options).length === 0) return undefined;
  return { ...commonSettings(options), tag: options.tag, terminate: options.terminate };
}
