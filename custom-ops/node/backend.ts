// The 'dragon' backend of onnxruntime: chooses where a session runs.
import type { Backend, InferenceSession, InferenceSessionHandler } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import { readModelOfAnySize } from '../../graph/onnx/external-data.js';
import { BOOLEAN, checkValue } from '../../graph/option-checks.js';
import { bindCollectives } from '../collectives.js';
import { withLooseFeeds } from '../loose-feeds.js';
import type { ProcessGroup } from '../process-group.js';
import { createFallbackHandler, createWasmHandler } from './fallback.js';
import { readModelSource, withNeighbourFiles, type ModelSource } from './model-source.js';
import { loadNative, nativeError, type Addon } from './native/addon.js';
import { findBinary } from './native/binaries.js';
import { lowerForCuda } from './native/cuda-model.js';
import { requireCuda } from './native/cuda.js';
import { NativeHandler } from './native/native-handler.js';
import type { Ort } from './native/onnxruntime.js';
import { Rank } from './process-group.js';
import { checkInteger, sessionSettings } from './settings.js';
import { createWebGpuHandler } from './webgpu.js';

export interface DragonOptions {
  /** 'cpu' by default. 'webgpu' needs the package `webgpu`. */
  device?: 'cpu' | 'cuda' | 'webgpu' | 'wasm';
  /** Which GPU, on 'cuda'. 0 by default. */
  deviceId?: number;
  /** On 'cuda', lets matrix multiplications round float32 operands to TF32, which keeps 10 bits of their 23. Off by default. */
  allowTf32?: boolean;
  /** Lets an output's `dispose()` free its memory even after its array was taken. That array is then empty. */
  disposeArrays?: boolean;
  /** The ranks that SyncBatchNorm and AllReduce span. */
  group?: ProcessGroup;
}

type Options = InferenceSession.SessionOptions & DragonOptions;

function checkDevice({ device = 'cpu', deviceId = 0, allowTf32 }: DragonOptions): void {
  checkValue('allowTf32', allowTf32, BOOLEAN);
  if (device === 'cuda') return requireCuda(checkInteger('deviceId', deviceId, 0));
  if (device === 'webgpu' && deviceId !== 0)
    throw new InputError("deviceId is for 'cuda'. Device 'webgpu' takes the system's fastest adapter.");
  if (device === 'cpu' || device === 'webgpu' || device === 'wasm') return;
  throw new InputError(`device must be 'cpu', 'cuda', 'webgpu' or 'wasm', not ${quote(String(device))}.`);
}

/** Undefined where this rank is alone. */
function rankAmongOthers({ group, device }: DragonOptions): Rank | undefined {
  if (!group || group.size === 1) return undefined;
  if (!(group instanceof Rank))
    throw new InputError('group must come from createProcessGroup, on this thread.');
  if (device !== 'wasm' && device !== 'webgpu') return group;
  throw new InputError(
    `Device '${device}' cannot synchronise a group of ${group.size} ranks. Use 'cpu' or 'cuda'.`,
  );
}

function bindTo(group: Rank, { bytes }: ModelSource): Promise<Uint8Array | undefined> {
  return bindCollectives(bytes, async (ranks, node) => {
    if (ranks.length === 0) return group.handle;
    const subgroup = await group.subgroup(ranks).catch((cause: Error) => {
      throw new InputError(`Node ${quote(node)}: ${cause.message}`, { cause });
    });
    return subgroup.handle;
  });
}

async function createNativeHandler(
  ort: Ort,
  addon: Addon,
  given: ModelSource,
  options: Options,
  group?: Rank,
): Promise<NativeHandler> {
  const onCuda = options.device === 'cuda';
  const source = onCuda ? await lowerForCuda(given) : given;
  const settings = sessionSettings(options, source);
  const bound = group && (await bindTo(group, source));
  const session = await addon.createSession(bound ?? source.bytes, {
    ...settings,
    intraOpNumThreads: settings.intraOpNumThreads ?? group?.fairThreadCount(),
    opsLibrary: findBinary('ops')!,
    cuda: onCuda ? { device: options.deviceId ?? 0, allowTf32: options.allowTf32 ?? false } : undefined,
    hasCollectives: bound !== undefined,
  });
  const handler = new NativeHandler(ort, addon, session, options.disposeArrays ?? false, bound && group);
  if (onCuda) handler.keepOnDevice(options.preferredOutputLocation);
  return handler;
}

async function createHandler(
  ort: Ort,
  model: string | Uint8Array,
  options: Options,
): Promise<InferenceSessionHandler> {
  checkDevice(options);
  checkValue('disposeArrays', options.disposeArrays, BOOLEAN);
  const group = rankAmongOthers(options);
  const source = await readModelSource(model, options.externalData);
  try {
    if (options.device === 'webgpu') {
      const whole = readModelOfAnySize(source.bytes, await withNeighbourFiles(source));
      return await createWebGpuHandler(ort, whole, { ...options, externalData: undefined });
    }
    if (options.device === 'wasm') return await createWasmHandler(source, options);
    const native = loadNative();
    if ('reason' in native) return await createFallbackHandler(source, options, native.reason);
    return await createNativeHandler(ort, native.addon, source, options, group);
  } catch (error) {
    throw nativeError(error, `${source.label} cannot be loaded: `);
  }
}

export function createBackend(ort: Ort): Backend {
  return {
    init: async () => {},
    createInferenceSessionHandler: (model, options = {}) => {
      // onnxruntime has left only our own entry in the list.
      const provider = options.executionProviders?.find((entry) => typeof entry === 'object');
      return createHandler(ort, model, { ...options, ...provider } as Options).then(withLooseFeeds);
    },
  };
}
