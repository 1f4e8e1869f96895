import { homedir } from 'node:os';
import { join } from 'node:path';

/** For what can be fetched or found out again. */
export function cacheFolder(): string {
  const { DRAGON_ONNX_CACHE, XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  return (
    DRAGON_ONNX_CACHE || join(XDG_CACHE_HOME || LOCALAPPDATA || join(homedir(), '.cache'), 'dragon-onnx')
  );
}
