import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { temporaryFolder, withSlashes } from '../custom-ops/node/helpers.js';
import { writeInto } from './pictures.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** The built command, in a folder of its own. A line is split at its spaces, and paths come back with slashes. */
export function useCli(env: Record<string, string> = {}) {
  const folder = temporaryFolder();
  const cli = (line: string) =>
    new Promise<{ status: unknown; stdout: string; stderr: string }>((resolve) =>
      execFile(
        process.execPath,
        [MAIN, ...line.split(' ')],
        { cwd: folder, env: { ...process.env, ...env }, maxBuffer: 2 ** 26 },
        (error, stdout, stderr) =>
          resolve({
            status: error?.code ?? 0,
            stdout: line.includes('--json') ? stdout : withSlashes(stdout),
            stderr: withSlashes(stderr),
          }),
      ),
    );
  return {
    folder,
    cli,
    read: (name: string) => readFileSync(join(folder, name)),
    write: (name: string, contents: string | Uint8Array) => writeInto(join(folder, name), contents),
    async json(line: string) {
      const { status, stdout, stderr } = await cli(`${line} --json`);
      expect(status, stderr).toBe(0);
      return {
        ...JSON.parse(stdout, (_, value) => (typeof value === 'string' ? withSlashes(value) : value)),
        stderr,
      };
    },
    async refusal(line: string) {
      const { status, stderr } = await cli(line);
      expect([status, stderr]).toEqual([1, expect.not.stringMatching(/\n\s+at /)]);
      return stderr;
    },
  };
}
