// Device 'webgpu' in Node: the web backend, on the Dawn of npm's optional package `webgpu`.
import { setFlagsFromString } from 'node:v8';
import type { InferenceSession, InferenceSessionHandler } from 'onnxruntime-common';
import { InputError, messageOf } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { writeModel } from '../../graph/onnx/write.js';
import { loadWebGpuRuntime, openSession, smallestModel, type Runtime } from '../web/runtimes.js';
import { createWebGpuSession } from '../web/webgpu-backend.js';

export interface WebGpuInfo {
  /** What `device: 'webgpu'` runs on. Absent where it cannot be used. */
  adapter?: string;
  /** Whether that is a program on the CPU, such as SwiftShader or lavapipe, and no GPU. */
  software?: boolean;
  /** Why there is no adapter, and how to get one. */
  problem?: string;
}

interface Dawn {
  create(flags: string[]): GPU;
  globals: { GPUQueue: { prototype: GPUQueue } };
}

const NO_ADAPTER =
  process.platform === 'linux'
    ? "WebGPU found no adapter. Install your GPU's Vulkan driver (on Debian: libvulkan1, and mesa-vulkan-drivers or the maker's)."
    : "WebGPU found no adapter. Update your GPU's driver.";

const SOFTWARE = /swiftshader|llvmpipe|lavapipe|software|basic render/i;

/** Dawn's binding cannot read a SharedArrayBuffer, and onnxruntime's memory is one. */
function copySharedWrites({ prototype }: Dawn['globals']['GPUQueue']): void {
  const { writeBuffer } = prototype;
  prototype.writeBuffer = function (buffer, offset, data, start = 0, count) {
    const view = (ArrayBuffer.isView(data) ? data : new Uint8Array(data)) as Uint8Array;
    if (!(view.buffer instanceof SharedArrayBuffer) || !view.subarray)
      return writeBuffer.call(this, buffer, offset, data as ArrayBuffer, start, count);
    const own = Uint8Array.prototype.slice.call(view, start, count === undefined ? undefined : start + count);
    return writeBuffer.call(this, buffer, offset, own);
  };
}

async function loadDawn(): Promise<GPU> {
  // A runtime that has WebGPU of its own, or an application that has set it up, is left as it is.
  if (globalThis.navigator?.gpu) return navigator.gpu;
  const { create, globals } = (await import('webgpu').catch((cause) => {
    throw new InputError(
      cause?.code === 'ERR_MODULE_NOT_FOUND'
        ? "Device 'webgpu' needs one more package: run `npm install webgpu`."
        : `The package webgpu does not load here: ${messageOf(cause)}`,
      { cause },
    );
  })) as unknown as Dawn;
  copySharedWrites(globals.GPUQueue);
  // onnxruntime looks for WebGPU where a browser has it.
  Object.assign(globalThis, globals, globalThis.navigator ? {} : { navigator: {} });
  return Object.assign(navigator, { gpu: create([]) }).gpu;
}

let dawn: Promise<GPU> | undefined;

async function requireAdapter(): Promise<GPUAdapter> {
  const gpu = await (dawn ??= loadDawn());
  const adapter = await gpu.requestAdapter({ powerPreference: 'high-performance' });
  if (adapter) return adapter;
  throw new InputError(NO_ADAPTER);
}

/** Looks for the adapter of `device: 'webgpu'`. */
export async function webGpuInfo(): Promise<WebGpuInfo> {
  try {
    const { vendor, architecture, device, description, isFallbackAdapter } = (await requireAdapter()).info;
    const adapter = [...new Set([vendor, architecture, device, description])].filter(Boolean).join(', ');
    return { adapter, software: isFallbackAdapter || SOFTWARE.test(adapter) };
  } catch (error) {
    return { problem: messageOf(error) };
  }
}

/**
 * V8 would spend minutes optimising this build's largest functions, and Node waits for that whenever it is idle.
 * They only hand work to the GPU, so this one module stays as the baseline compiler makes it.
 */
async function startRuntime(): Promise<Runtime> {
  const runtime = await loadWebGpuRuntime();
  runtime.env.wasm.numThreads ??= 1;
  setFlagsFromString('--no-wasm-tier-up');
  setFlagsFromString('--no-wasm-dynamic-tiering');
  try {
    const session = await openSession(runtime, writeModel(smallestModel()), { executionProviders: ['wasm'] });
    await session.release();
  } finally {
    setFlagsFromString('--wasm-dynamic-tiering');
  }
  return runtime;
}

let started: Promise<Runtime> | undefined;

export async function createWebGpuHandler(
  front: Runtime,
  model: Model,
  options: InferenceSession.SessionOptions,
): Promise<InferenceSessionHandler> {
  const adapter = await requireAdapter();
  return createWebGpuSession(model, { front, runtime: await (started ??= startRuntime()), adapter }, options);
}
