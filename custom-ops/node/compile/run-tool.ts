import { spawnSync, type StdioOptions } from 'node:child_process';

const STDERR = 2;

function run([command, ...args]: string[], stdio: StdioOptions): void {
  const { status, error, stdout, stderr } = spawnSync(command, args, {
    stdio,
    encoding: 'utf8',
    maxBuffer: Infinity,
  });
  if (error) throw new Error(`${command} cannot be run: ${error.message}`, { cause: error });
  const output = [stdout, stderr].join('');
  if (status !== 0 || /\bwarning\b/i.test(output)) process.stderr.write(output);
  if (status !== 0) throw new Error(`${command} failed`);
}

/** Runs a build tool, and shows its output only when it warns or fails. */
export function runQuietly(command: string[]): void {
  run(command, 'pipe');
}

/** For a slow tool: shows its output as it comes. */
export function runWithProgress(command: string[]): void {
  run(command, ['ignore', STDERR, STDERR]);
}
