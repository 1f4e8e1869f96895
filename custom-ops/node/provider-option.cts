// Under `node16`, onnxruntime-node has the types of onnxruntime-common's CommonJS build, which only this can extend.
import type { DragonOptions } from './backend.js' with { 'resolution-mode': 'import' };

export interface DragonProviderOption extends DragonOptions {
  readonly name: 'dragon';
}

declare module 'onnxruntime-common' {
  // eslint-disable-next-line @typescript-eslint/no-namespace
  namespace InferenceSession {
    interface ExecutionProviderOptionMap {
      dragon: DragonProviderOption;
    }
  }
}
