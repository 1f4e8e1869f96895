// Finds onnxruntime-node, which is an optional dependency, without loading its binding.
import { existsSync, readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type * as Common from 'onnxruntime-common';

/** What we use of `onnxruntime-node` or `onnxruntime-common`. */
export type Ort = Pick<typeof Common, 'InferenceSession' | 'Tensor' | 'registerBackend' | 'env'>;

const require = createRequire(import.meta.url);

function findStockPackage(): string | undefined {
  try {
    return require.resolve('onnxruntime-node/package.json');
  } catch {
    return undefined;
  }
}

const stockPackage = findStockPackage();

/** onnxruntime-node's own copy, so that our sessions and tensors are instances of its classes. */
export const ort = createRequire(stockPackage ?? import.meta.url)('onnxruntime-common') as Ort;

/** The path of the libonnxruntime that onnxruntime-node ships for this platform. */
export function findRuntimeLibrary(): string | undefined {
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
