// Under `node16`, onnxruntime-web has the types of onnxruntime-common's CommonJS build, which only this can extend.
import type { ProviderOptions } from './index.js' with { 'resolution-mode': 'import' };

export interface WebProviderOption extends ProviderOptions {
  readonly name: 'dragon';
}

declare module 'onnxruntime-common' {
  // eslint-disable-next-line @typescript-eslint/no-namespace
  namespace InferenceSession {
    interface ExecutionProviderOptionMap {
      dragonWeb: WebProviderOption;
    }
  }
}
