// The native addon's interface, and its loading.
import { createRequire } from 'node:module';
import { InputError, messageOf, printable } from '../../../graph/errors.js';
import type { Traffic } from '../../process-group.js';
import { howToGetKernels, howToGetRuntime, howToLoadKernels, platformLimit } from '../platform/advice.js';
import { trialProblem } from '../platform/trial.js';
import { findBinary } from './binaries.js';
import { findRuntimeLibrary, ort } from './onnxruntime.js';

/** A share of a native session or device tensor. */
export type Handle = { readonly native: unique symbol };

/** Unless an array is private, out of reach of the user's code, a run in the background works on a copy of it. */
export type InputTensor = [
  type: number,
  dims: readonly number[],
  data: ArrayBufferView | string[] | Handle,
  isPrivate: boolean,
];
export type OutputTensor = [type: number, dims: number[], data: ArrayBuffer | string[] | Handle];

interface CommonSettings {
  logSeverityLevel?: number;
  logVerbosityLevel?: number;
  config: [key: string, value: string][];
}

export interface RunSettings extends CommonSettings {
  tag?: string;
  terminate?: boolean;
}

export interface SessionSettings extends CommonSettings {
  intraOpNumThreads?: number;
  interOpNumThreads?: number;
  optimizationLevel?: number;
  executionMode?: number;
  disableCpuMemArena: boolean;
  disableMemPattern: boolean;
  logId?: string;
  profileFilePrefix?: string;
  optimizedModelFilePath?: string;
  freeDimensions: [name: string, size: number][];
  externalData: [path: string, data: Uint8Array][];
}

export interface Placement {
  opsLibrary: string;
  cuda?: { device: number; allowTf32: boolean };
  hasCollectives: boolean;
}

/** Only a tensor has a `type` and a `shape`. */
export interface ValueDescription {
  name: string;
  type?: number;
  shape?: (number | string)[];
}

export interface NativeSession {
  handle: Handle;
  inputs: ValueDescription[];
  outputs: ValueDescription[];
}

/** Every input in order, the positions of the wanted outputs, and for each of those a tensor to fill, if any. */
export type RunArguments = [
  session: Handle,
  inputs: InputTensor[],
  fetches: number[],
  targets: (InputTensor | undefined)[],
  settings: RunSettings | undefined,
];

export interface NativeGroup {
  handle: number;
  rank: number;
  size: number;
}

/** A promise means work in the background. Arrays given to such a call must be private, but for those of tensors. */
export interface Addon {
  /** Loads onnxruntime and gives its version. */
  open(library: string, logLevel: number): string;
  instructionSet(opsLibrary: string): string;
  hasBfloat16(opsLibrary: string): boolean;
  freeOutput(buffer: ArrayBuffer): void;
  /** Throws the loader's message unless the library, given by its path or its soname, loads. */
  probeLibrary(library: string): void;
  /** Cancels this thread's jobs, waits for them, and leaves its groups. */
  shutdown(): void;
  release(handle: Handle): void;

  createSession(model: Uint8Array, settings: SessionSettings & Placement): Promise<NativeSession>;
  /** For each output, whether runs give its handle in place of its data. */
  keepOnDevice(session: Handle, outputs: boolean[]): void;
  endProfiling(session: Handle): string;
  /** An output is undefined where it had a target. */
  runInBackground(...run: RunArguments): Promise<(OutputTensor | undefined)[]>;
  runNow(...run: RunArguments): (OutputTensor | undefined)[];

  /** Undefined without a driver. `status` is a CUresult. */
  probeCudaDriver(): { status: number; devices: number } | undefined;
  /** Throws unless onnxruntime can load its CUDA provider. */
  probeCudaProvider(device: number): void;
  download(tensor: Handle, into: Uint8Array, cudaLibrary: string): Promise<void>;

  joinLocal(name: string, rank: number, size: number, timeout: number): NativeGroup;
  /** Throws unless the library and its MPI load. It starts nothing. */
  probeMpi(mpiLibrary: string): void;
  joinMpi(mpiLibrary: string, timeout: number): Promise<NativeGroup>;
  exitMpi(mpiLibrary: string, succeeded: boolean): void;
  subgroup(group: number, ranks: number[]): Promise<NativeGroup>;
  barrier(group: number): Promise<void>;
  broadcast(group: number, data: Uint8Array, root: number): Promise<void>;
  allGather(group: number, mine: Float64Array, all: Float64Array): Promise<void>;
  traffic(group: number): Traffic;
  abortGroup(group: number, reason: string): void;
  leaveGroup(group: number): void;
}

export interface Native {
  addon: Addon;
  /** Of onnxruntime. */
  version: string;
  runtimeLibrary: string;
}

/** Why the native kernels cannot be used, and the way to get them. */
export interface Unavailable {
  reason: string;
}

const LOG_LEVELS = ['verbose', 'info', 'warning', 'error', 'fatal'];

let loaded: Native | Unavailable | undefined;

function open(): Native | Unavailable {
  const runtimeLibrary = findRuntimeLibrary();
  if (!runtimeLibrary) return { reason: howToGetRuntime() };
  const [path, opsLibrary] = [findBinary('addon'), findBinary('ops')];
  if (!path || !opsLibrary)
    return { reason: platformLimit() ?? `The native kernels are not built. ${howToGetKernels()}` };
  try {
    const problem = trialProblem([path, opsLibrary], runtimeLibrary);
    if (problem) return { reason: problem };
    const addon = createRequire(import.meta.url)(path) as Addon;
    const version = addon.open(runtimeLibrary, LOG_LEVELS.indexOf(ort.env.logLevel ?? 'warning'));
    // Shows now that the op library loads here too.
    addon.instructionSet(opsLibrary);
    // process.exit() skips the addon's own clean-up, and would unload onnxruntime under a running job.
    process.once('exit', () => addon.shutdown());
    return { addon, version, runtimeLibrary };
  } catch (error) {
    return {
      reason:
        platformLimit() ?? `The native kernels do not load (${messageOf(error)}). ${howToLoadKernels()}`,
    };
  }
}

export function loadNative(): Native | Unavailable {
  return (loaded ??= open());
}

export function requireNative(what: string): Native {
  const native = loadNative();
  if ('reason' in native) throw new InputError(`${what} needs the native backend. ${native.reason}`);
  return native;
}

/** The source line and C++ signature that onnxruntime puts before the reason for an error. */
const THROW_SITE = /\/onnxruntime_src\/\S+:\d+ .*?\)( const)?( \[with .*?\])? /g;

/** Native messages span lines and quote names from the model. */
export function nativeError(cause: unknown, context: string = ''): InputError {
  if (cause instanceof InputError) return cause;
  const message = messageOf(cause)
    .trim()
    .replace(THROW_SITE, '')
    .replace(/\s*\n\s*/g, ' ');
  return new InputError(context + printable(message), { cause });
}

/** What a probe of the addon throws, or undefined. */
export function failureOf(probe: () => void): string | undefined {
  try {
    probe();
    return undefined;
  } catch (error) {
    return nativeError(error).message.replace(/\.$/, '');
  }
}
