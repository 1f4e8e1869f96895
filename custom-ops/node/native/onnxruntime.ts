// Finds onnxruntime's library, and onnxruntime-node, which is an optional dependency, without loading its binding.
import { existsSync, readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type * as Common from 'onnxruntime-common';
import { findBinary } from './binaries.js';
import { hasNvidiaDriver } from './driver.js';

/** What we use of `onnxruntime-node` or `onnxruntime-common`. */
export type Ort = Pick<typeof Common, 'InferenceSession' | 'Tensor' | 'registerBackend' | 'env'>;

const require = createRequire(import.meta.url);

// onnxruntime would otherwise report on each session to its maker. The addon does the same for a worker's sake.
process.env.ORT_DISABLE_TELEMETRY ??= '1';

const CUDA_PROVIDER = 'libonnxruntime_providers_cuda.so';

function findStockPackage(): string | undefined {
  try {
    return require.resolve('onnxruntime-node/package.json');
  } catch {
    return undefined;
  }
}

const stockPackage = findStockPackage();

/** Where npm has dropped our onnxruntime-node, we may see the application's, whose classes can be too old. */
function loadCommon(): Ort {
  const own = require('onnxruntime-common') as Ort;
  const stock = stockPackage ? (createRequire(stockPackage)('onnxruntime-common') as Ort) : own;
  const age = stock.env.versions.common.localeCompare(own.env.versions.common, 'en', { numeric: true });
  return age < 0 ? own : stock;
}

/** onnxruntime-node's own copy, so that our sessions and tensors are instances of its classes. */
export const ort = loadCommon();

/** The path of the libonnxruntime that onnxruntime-node ships for this platform. */
export function findStockLibrary(): string | undefined {
  const bin = stockPackage && join(dirname(stockPackage), 'bin');
  if (!bin || !existsSync(bin)) return undefined;
  const library = /^(libonnxruntime\.so\.1|libonnxruntime\.[\d.]+\.dylib|onnxruntime\.dll)$/;
  return readdirSync(bin)
    .map((napiVersion) => join(bin, napiVersion, process.platform, process.arch))
    .filter(existsSync)
    .flatMap((folder) =>
      readdirSync(folder).flatMap((name) => (library.test(name) ? join(folder, name) : [])),
    )
    .at(0);
}

/** A libonnxruntime looks for its providers beside itself. */
export function hasCudaProvider(library: string | undefined): boolean {
  return library !== undefined && existsSync(join(dirname(library), CUDA_PROVIDER));
}

/** The release's own copy, which gets in the way of no other onnxruntime, unless onnxruntime-node's can use a GPU. */
export function findRuntimeLibrary(): string | undefined {
  const stock = findStockLibrary();
  return hasCudaProvider(stock) && hasNvidiaDriver() ? stock : (findBinary('runtime') ?? stock);
}

/** Undefined where it is missing or does not load. */
export function loadStock(): Ort | undefined {
  try {
    return require('onnxruntime-node') as Ort;
  } catch {
    return undefined;
  }
}

export async function loadWasm(): Promise<Ort> {
  return import('onnxruntime-web');
}
