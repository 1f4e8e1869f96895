import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** Runs a TypeScript program that measures itself, and gives the JSON that it prints. */
export function inFreshProcess<T>(program: URL, args: readonly string[]): T {
  // A child inherits its parent's peak memory, so a shell stands between them.
  const node = [process.execPath, ...process.execArgv, fileURLToPath(program)];
  return JSON.parse(execFileSync('sh', ['-c', '"$@"; exit', 'sh', ...node, ...args], { encoding: 'utf8' }));
}
