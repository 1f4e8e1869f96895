import { access, constants, mkdir, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { inFile, InputError, quote } from '../graph/errors.js';
import { readFileBytes } from '../graph/files/node-files.js';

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

/** Makes its folder, if that is missing. */
export async function checkWritable(path: string): Promise<void> {
  if ((await stat(path).catch(() => undefined))?.isDirectory()) {
    throw new InputError(`Cannot write ${quote(path)}: it is a folder.`);
  }
  await mkdir(dirname(path), { recursive: true })
    .then(() => access(dirname(path), constants.W_OK))
    .catch(() => {
      throw new InputError(`Cannot write ${quote(path)}: its folder is read-only, or cannot be made.`);
    });
}

/** An error in the contents names the file. */
export async function readWith<T>(path: string, read: (bytes: Uint8Array) => T): Promise<T> {
  const bytes = await readFileBytes(path);
  return inFile(path, () => read(bytes));
}
