import { existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';

const DRIVER = 'libcuda.so.1';
const LOADER_CACHE = '/etc/ld.so.cache';

/** Looks where the loader would. It needs no addon, and does not start the driver, which is slow. */
export function hasNvidiaDriver(): boolean {
  const folders = (process.env.LD_LIBRARY_PATH ?? '').split(delimiter).filter(Boolean);
  return (
    folders.some((folder) => existsSync(join(folder, DRIVER))) ||
    (existsSync(LOADER_CACHE) && readFileSync(LOADER_CACHE).includes(`${DRIVER}\0`))
  );
}
