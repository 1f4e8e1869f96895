import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import type * as Common from 'onnxruntime-common';
import { InputError } from '../../graph/errors.js';
import { createBackend, type DragonOptions } from './backend.js';
import { findBinary } from './native/binaries.js';
import { ort, type Ort } from './native/onnxruntime.js';
import { howToGetKernels } from './platform/advice.js';
import type { DragonProviderOption } from './provider-option.cjs';

export type { ProcessGroup } from '../process-group.js';
export { launchedByMpi } from './mpi.js';
export { createProcessGroup, type ProcessGroupOptions } from './process-group.js';
export { runtimeInfo, type RuntimeInfo } from './runtime-info.js';
export { webGpuInfo, type WebGpuInfo } from './webgpu.js';
export type { DragonProviderOption };

export type Tensor = Common.Tensor;
export const Tensor: Common.TensorConstructor & Common.TensorFactory = ort.Tensor;

export type SessionOptions = Omit<Common.InferenceSession.SessionOptions, 'executionProviders'> &
  DragonOptions;

// For the ES module build, whose types onnxruntime-node has under `bundler`.
declare module 'onnxruntime-common' {
  // eslint-disable-next-line @typescript-eslint/no-namespace
  namespace InferenceSession {
    interface ExecutionProviderOptionMap {
      dragon: DragonProviderOption;
    }
  }
}

/** A backend with a negative priority is used only when it is named. */
const WHEN_NAMED = -1;

/** onnxruntime refuses a second backend of one name, and a process may load this module twice. */
const OWN_BACKEND = `dragon-${randomUUID()}`;
const ownBackend = createBackend(ort);

const registered = new WeakSet<Ort['registerBackend']>();

/** Lets `runtime` make sessions with `executionProviders: [{ name: 'dragon', device }]`. Others are untouched. */
export function registerDragonOps(runtime: Ort): void {
  if (typeof runtime?.registerBackend !== 'function') {
    throw new InputError(
      "registerDragonOps takes the module from `import * as ort from 'onnxruntime-node'`.",
    );
  }
  if (registered.has(runtime.registerBackend)) return;
  runtime.registerBackend('dragon', createBackend(runtime), WHEN_NAMED);
  registered.add(runtime.registerBackend);
}

/** A session of the ONNX file at a path or in memory, with our kernels loaded. */
export async function createSession(
  model: string | Uint8Array | ArrayBufferLike,
  options: SessionOptions = {},
): Promise<Common.InferenceSession> {
  if (typeof model !== 'string' && !types.isUint8Array(model) && !types.isAnyArrayBuffer(model)) {
    throw new InputError(
      "createSession takes the path or the bytes of an ONNX file, such as convert's `model`.",
    );
  }
  const { executionProviders = [] } = options as Common.InferenceSession.SessionOptions;
  if (executionProviders.some((provider) => provider !== 'cpu')) {
    throw new InputError('createSession takes `device` in place of `executionProviders`.');
  }
  ort.registerBackend(OWN_BACKEND, ownBackend, WHEN_NAMED);
  return ort.InferenceSession.create(model as Uint8Array, { ...options, executionProviders: [OWN_BACKEND] });
}

/** The library to give to another onnxruntime binding, such as Python's `register_custom_ops_library`. */
export function customOpsLibraryPath(): string {
  const path = findBinary('ops');
  if (path) return path;
  throw new InputError(`The native kernels are not built. ${howToGetKernels()}`);
}
