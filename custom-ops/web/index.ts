import type { Backend, InferenceSession, InferenceSessionHandler } from 'onnxruntime-common';
import * as common from 'onnxruntime-common';
import { InputError } from '../../graph/errors.js';
import { withLooseFeeds } from '../loose-feeds.js';
import { findAdapter } from './adapter.js';
import { peersOf, type WebProcessGroup } from './group.js';
import { loadModel } from './model-source.js';
import type { WebProviderOption } from './provider-option.cjs';
import { loadWebGpuRuntime, type Runtime } from './runtimes.js';
import { createWasmSession } from './wasm-backend.js';
import { createWebGpuSession } from './webgpu-backend.js';

export type { WebProcessGroup };

export type WebDevice = 'webgpu' | 'wasm';

export interface ProviderOptions {
  /** 'webgpu' by default, which becomes 'wasm' where there is no WebGPU. 'cpu' means 'wasm', as code for Node has it. */
  device?: WebDevice | 'cpu';
  group?: WebProcessGroup;
}

export type WebSessionOptions = Omit<InferenceSession.SessionOptions, 'executionProviders'> & ProviderOptions;

// For the ES module build, whose types onnxruntime-web has under `bundler`. The key `dragon` is the Node backend's.
declare module 'onnxruntime-common' {
  // eslint-disable-next-line @typescript-eslint/no-namespace
  namespace InferenceSession {
    interface ExecutionProviderOptionMap {
      dragonWeb: WebProviderOption;
    }
  }
}

type Registry = Runtime & Pick<typeof common, 'registerBackend'>;

/** Below zero, onnxruntime uses a backend only when it is asked for by name. */
const PRIORITY = -1;

/** Apart from 'dragon', which the Node backend may have taken in the same registry. */
const OWN_NAME = 'dragon-web';

async function createHandler(
  front: Runtime,
  source: Uint8Array | string,
  { device, group, ...options }: WebSessionOptions,
): Promise<InferenceSessionHandler> {
  const peers = peersOf(group);
  const adapter = await findAdapter(device);
  if (!adapter && peers) {
    throw new InputError(
      `A group of ${peers.size} ranks cannot synchronise on device 'wasm', where custom ops run as functions ` +
        `that see one rank. Use a browser with WebGPU, or dragon-onnx/node.`,
    );
  }
  if (!adapter) return createWasmSession(source, front, options);
  const { externalData, ...rest } = options;
  const model = await loadModel(source, externalData);
  // onnxruntime-common has no backends of its own.
  const runtime = front.env.versions.web ? front : await loadWebGpuRuntime();
  return createWebGpuSession(model, { front, runtime, adapter, peers }, rest);
}

const backends = new WeakMap<Runtime['env'], Backend>();

function register(ort: Registry, name: string): void {
  const backend = backends.get(ort.env) ?? {
    init: async () => undefined,
    createInferenceSessionHandler: (source, { executionProviders = [], ...options } = {}) => {
      const { device, group } = (executionProviders.find((each) => typeof each !== 'string') ??
        {}) as ProviderOptions;
      return createHandler(ort, source, {
        ...options,
        ...(device && { device }),
        ...(group && { group }),
      }).then(withLooseFeeds);
    },
  };
  backends.set(ort.env, backend);
  ort.registerBackend(name, backend, PRIORITY);
}

/**
 * Adds the execution provider `{ name: 'dragon', device, group }` to your own import of onnxruntime-web.
 * Its sessions share that module's `env.webgpu.device`.
 */
export function registerDragonOps(ort: Registry): void {
  if (typeof ort?.registerBackend !== 'function') {
    throw new InputError(
      `registerDragonOps takes the module: import * as ort from 'onnxruntime-web/webgpu'.`,
    );
  }
  register(ort, 'dragon');
}

/** Opens an ONNX model, given as its bytes or its URL. */
export async function createSession(
  model: Uint8Array | ArrayBufferLike | string,
  options: WebSessionOptions = {},
): Promise<InferenceSession> {
  register(common, OWN_NAME);
  return common.InferenceSession.create(model as Uint8Array, { ...options, executionProviders: [OWN_NAME] });
}
