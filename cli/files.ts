import { stat } from 'node:fs/promises';
import { InputError, quote } from '../graph/errors.js';
import { isNpy, readNpy } from '../graph/files/npy.js';
import { readNpz } from '../graph/files/npz.js';
import { isZip } from '../graph/files/zip.js';
import { readFileBytes } from '../graph/files/node-files.js';
import type { TensorData } from '../graph/tensor/tensor.js';

/** Runs `read`, and puts the file's name before any complaint about its content. */
export function inFile<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw cause instanceof InputError ? new InputError(`${quote(path)}: ${cause.message}`, { cause }) : cause;
  }
}

/** The one array of a .npy file, or the named arrays of a .npz file. */
export async function readTensorFile(path: string): Promise<TensorData | Map<string, TensorData>> {
  const bytes = await readFileBytes(path);
  return inFile(path, () => {
    if (isNpy(bytes)) return readNpy(bytes);
    if (isZip(bytes)) return readNpz(bytes);
    throw new InputError('This is not a .npy or .npz file. Write it with numpy.save or numpy.savez.');
  });
}

export async function refuseToOverwrite(
  output: string,
  sources: readonly (string | undefined)[],
): Promise<void> {
  const [target, ...others] = await Promise.all(
    [output, ...sources].map((path) => stat(path ?? '', { bigint: true }).catch(() => undefined)),
  );
  if (target && others.some((other) => other?.ino === target.ino && other.dev === target.dev)) {
    throw new InputError(`${quote(output)} is one of the files being read. Choose another output.`);
  }
}
