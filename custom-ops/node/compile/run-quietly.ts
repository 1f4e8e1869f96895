import { spawnSync } from 'node:child_process';

/** Runs a build tool, and shows its output only when it warns or fails. */
export function runQuietly([command, ...args]: string[]): void {
  const { status, error, stdout, stderr } = spawnSync(command, args, {
    encoding: 'utf8',
    maxBuffer: Infinity,
  });
  if (error) throw new Error(`${command} cannot be run: ${error.message}`, { cause: error });
  if (status !== 0 || /\bwarning\b/i.test(stdout + stderr)) process.stderr.write(stdout + stderr);
  if (status !== 0) throw new Error(`${command} failed`);
}
