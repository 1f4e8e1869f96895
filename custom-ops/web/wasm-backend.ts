import type { InferenceSession, InferenceSessionHandler } from 'onnxruntime-common';
import type { TensorData } from '../../graph/tensor/tensor.js';
import { fillOnCpu } from './session/boundary.js';
import { exclusively, loadWasmRuntime, openSession, type Runtime } from './runtimes.js';

/** A stock session, in which custom ops are their functions. Every output is on the CPU. */
export async function createWasmSession(
  model: Uint8Array | string,
  front: Runtime,
  options: InferenceSession.SessionOptions,
): Promise<InferenceSessionHandler> {
  const runtime = await loadWasmRuntime(front);
  const session = await openSession(runtime, model, {
    ...options,
    executionProviders: ['wasm'],
    preferredOutputLocation: undefined,
  });
  let released: Promise<void> | undefined;
  return {
    inputNames: session.inputNames,
    outputNames: session.outputNames,
    inputMetadata: session.inputMetadata,
    outputMetadata: session.outputMetadata,
    async run(feeds, fetches, runOptions) {
      if (released) throw new Error('The session has been released.');
      const results = await exclusively(runtime, () => session.run(feeds, Object.keys(fetches), runOptions));
      // onnxruntime-web hands a preallocated CPU tensor back without writing to it.
      const filled = Object.entries(results).map(([name, result]) => {
        const given = fetches[name];
        return [name, given ? fillOnCpu(name, given, result as TensorData) : result];
      });
      return Object.fromEntries(filled);
    },
    dispose: () => (released ??= exclusively(runtime, () => session.release())),
    startProfiling: () => session.startProfiling(),
    endProfiling: () => session.endProfiling(),
  };
}
