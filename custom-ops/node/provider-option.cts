// onnxruntime-node takes its types from the CommonJS copy of onnxruntime-common, which only a CommonJS file can extend.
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
