import { mpiProblem } from './mpi.js';
import { loadNative } from './native/addon.js';
import { findBinary } from './native/binaries.js';
import { cudaProblems } from './native/cuda.js';
import { loadStock, ort } from './native/onnxruntime.js';

export interface RuntimeInfo {
  /** What `device: 'cpu'` runs on. */
  backend: 'native' | 'stock' | 'wasm';
  /** Why that is not 'native', and how to get there. */
  notice?: string;
  /** The version of onnxruntime. */
  onnxruntime: string;
  /** Of the CPU kernels, on this processor. */
  instructionSet?: string;
  /** Whether they can train with `precision: 'bfloat16'`. */
  bfloat16: boolean;
  opsLibrary?: string;
  /** The libonnxruntime of the native backend. */
  runtimeLibrary?: string;
  /** Those that can be used here. */
  devices: ('cpu' | 'cuda' | 'wasm')[];
  /** What keeps 'cuda' out of `devices`, each with its remedy. */
  cudaProblems: string[];
  /** The backends of `createProcessGroup` that can be used here. */
  processGroups: ('local' | 'mpi')[];
  /** What keeps 'mpi' out of `processGroups` on the native backend, with its remedy. */
  mpiProblem?: string;
}

export function hasBfloat16(): boolean {
  const native = loadNative();
  return 'addon' in native && native.addon.hasBfloat16(findBinary('ops')!);
}

export function runtimeInfo(): RuntimeInfo {
  const native = loadNative();
  const opsLibrary = findBinary('ops');
  if ('reason' in native) {
    return {
      backend: loadStock() ? 'stock' : 'wasm',
      notice: native.reason,
      onnxruntime: ort.env.versions.common,
      bfloat16: false,
      opsLibrary,
      devices: ['cpu', 'wasm'],
      cudaProblems: cudaProblems(native),
      processGroups: [],
    };
  }
  const problems = cudaProblems(native);
  const withoutMpi = mpiProblem(native.addon);
  return {
    backend: 'native',
    onnxruntime: native.version,
    instructionSet: native.addon.instructionSet(opsLibrary!),
    bfloat16: hasBfloat16(),
    opsLibrary,
    runtimeLibrary: native.runtimeLibrary,
    devices: problems.length > 0 ? ['cpu', 'wasm'] : ['cpu', 'cuda', 'wasm'],
    cudaProblems: problems,
    processGroups: withoutMpi ? ['local'] : ['local', 'mpi'],
    mpiProblem: withoutMpi,
  };
}
