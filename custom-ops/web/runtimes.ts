/** The builds of onnxruntime-web that do the standard nodes, each loaded when it is first needed. */
import type * as Ort from 'onnxruntime-common';

/** The module `onnxruntime-web`, or one of its variants. */
export type Runtime = Pick<typeof Ort, 'env' | 'InferenceSession' | 'Tensor'>;

export function loadWebGpuRuntime(): Promise<Runtime> {
  return import('onnxruntime-web/webgpu');
}

/**
 * The WebGPU build is twice the size, and has no float64 kernels. So the CPU has a build of its own,
 * which follows the settings of the caller's module.
 */
export async function loadWasmRuntime({ env }: Runtime): Promise<Runtime> {
  const runtime = await import('#onnxruntime-wasm');
  const { wasm } = runtime.env;
  wasm.numThreads ??= env.wasm.numThreads;
  wasm.proxy ??= env.wasm.proxy;
  // Paths to single files name another build's binary.
  if (typeof env.wasm.wasmPaths === 'string') wasm.wasmPaths ??= env.wasm.wasmPaths;
  return runtime;
}

/** Runs tasks one after another, whether or not they fail. */
export class TaskQueue {
  private last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => undefined).then(() => undefined);
    return result;
  }
}

const queues = new WeakMap<Runtime['env'], TaskQueue>();

/** A runtime's WebAssembly suspends while it waits for the GPU, and a second call into it would corrupt it. */
export function exclusively<T>({ env }: Runtime, task: () => Promise<T>): Promise<T> {
  const queue = queues.get(env) ?? new TaskQueue();
  queues.set(env, queue);
  return queue.run(task);
}
