import { randomUUID } from 'node:crypto';
import { open, readdir, rename, rm, stat, type FileHandle } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { InputError, messageOf, quote } from '../errors.js';
import { viewAsBytes } from '../tensor/tensor.js';

/** Node reads and writes less than 2 GB in one call. */
const CHUNK_BYTES = 2 ** 30;

const REASONS = new Map([
  ['ENOENT', 'no such file or folder'],
  ['EISDIR', 'it is a folder'],
  ['ENOTDIR', 'part of its path is not a folder'],
  ['EACCES', 'permission is denied'],
  ['EROFS', 'the disk is read-only'],
  ['ENOSPC', 'the disk is full'],
]);

export function reasonOf(cause: unknown): string {
  return REASONS.get((cause as NodeJS.ErrnoException).code ?? '') ?? messageOf(cause);
}

export function fileError(action: string, path: string, cause: unknown): InputError {
  return new InputError(`Cannot ${action} ${quote(path)}: ${reasonOf(cause)}.`, { cause });
}

async function withFile<T>(path: string, flags: string, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await open(path, flags);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

async function readAll(file: FileHandle): Promise<Uint8Array> {
  const { size } = await file.stat();
  if (size < CHUNK_BYTES) return file.readFile();
  const bytes = new Uint8Array(size);
  for (let done = 0; done < size;) {
    const { bytesRead } = await file.read(bytes.subarray(done, done + CHUNK_BYTES));
    if (bytesRead === 0) throw new Error('it shrank while being read');
    done += bytesRead;
  }
  return bytes;
}

export async function readFileBytes(path: string): Promise<Uint8Array> {
  try {
    return viewAsBytes(await withFile(path, 'r', readAll));
  } catch (cause) {
    throw fileError('read', path, cause);
  }
}

/** A path that cannot be read is an error. */
export async function isFolder(path: string): Promise<boolean> {
  return (
    await stat(path).catch((cause: unknown) => Promise.reject(fileError('read', path, cause)))
  ).isDirectory();
}

export type FileContents = string | Uint8Array | readonly Uint8Array[];

async function writeAll(file: FileHandle, contents: FileContents): Promise<void> {
  for (const part of [typeof contents === 'string' ? Buffer.from(contents) : contents].flat()) {
    for (let done = 0; done < part.length; done += CHUNK_BYTES) {
      await file.writeFile(part.subarray(done, done + CHUNK_BYTES));
    }
  }
  await file.sync();
}

/** A rename fails on a folder, and would replace a device such as /dev/null. */
async function checkReplaceable(path: string): Promise<void> {
  const existing = await stat(path).catch(() => undefined);
  if (existing && !existing.isFile())
    throw new Error(existing.isDirectory() ? 'it is a folder' : 'it is not a plain file');
}

/** Replaces no file until all are written, and each then in one step. */
export async function writeFilesAtomically(files: ReadonlyMap<string, FileContents>): Promise<void> {
  const drafts = new Map(
    [...files.keys()].map((path) => [path, join(dirname(path), `.${basename(path)}.${randomUUID()}`)]),
  );
  const forEachFile = async (step: (path: string, draft: string) => Promise<void>): Promise<void> => {
    for (const [path, draft] of drafts) {
      await step(path, draft).catch((cause: unknown) => Promise.reject(fileError('write', path, cause)));
    }
  };
  await forEachFile(checkReplaceable);
  try {
    await forEachFile((path, draft) => withFile(draft, 'wx', (file) => writeAll(file, files.get(path)!)));
    await forEachFile((path, draft) => rename(draft, path));
  } catch (error) {
    await Promise.allSettled([...drafts.values()].map((draft) => rm(draft, { force: true })));
    throw error;
  }
}

/** Removes what a process that was killed while it wrote `path` left behind. */
export async function sweepDrafts(path: string): Promise<void> {
  const prefix = `.${basename(path)}.`;
  const isDraft = (name: string): boolean =>
    name.startsWith(prefix) && /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(name.slice(prefix.length));
  const drafts = (await readdir(dirname(path)).catch(() => [])).filter(isDraft);
  await Promise.allSettled(drafts.map((name) => rm(join(dirname(path), name))));
}

/** A reader sees the old file or the new one, never a part. */
export function writeFileAtomically(path: string, contents: FileContents): Promise<void> {
  return writeFilesAtomically(new Map([[path, contents]]));
}
