/** The builds of onnxruntime-web that do the standard nodes, each loaded when it is first needed. */
import type * as Ort from 'onnxruntime-common';
import { GraphBuilder } from '../../graph/builder.js';
import { modelOf } from '../../graph/edit.js';
import type { Model } from '../../graph/model.js';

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

/** For a session that is opened only for what opening one does. */
export function smallestModel(): Model {
  const g = new GraphBuilder();
  g.output(g.neg(g.input('x', { type: 'float32' })));
  return modelOf(g.graph);
}

export function openSession(
  runtime: Runtime,
  model: Uint8Array | string,
  options: Ort.InferenceSession.SessionOptions,
): Promise<Ort.InferenceSession> {
  const { InferenceSession } = runtime;
  return exclusively(runtime, async () => {
    try {
      // It warns of shape arithmetic on the CPU, and of every constant that inlining a function leaves unused.
      return await InferenceSession.create(model as Uint8Array, { logSeverityLevel: 3, ...options });
    } catch (error) {
      // After refusing an option, onnxruntime 1.31 takes that WebGPU session to be still in the making, and refuses
      // every later one. A session that gets as far as failing on its model clears that.
      const noModel = Uint8Array.of(0);
      await InferenceSession.create(noModel, { executionProviders: ['wasm'], logSeverityLevel: 4 }).catch(
        () => {},
      );
      throw error;
    }
  });
}
