import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll } from 'vitest';

export function temporaryFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-'));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Text with its paths as they are outside Windows. */
export const withSlashes = (text: string) => text.replaceAll(sep, '/');

/** The command that runs one of the TypeScript programs beside this file. */
export function program(name: string, ...args: string[]): string[] {
  return [process.execPath, '--import', 'tsx', fileURLToPath(new URL(name, import.meta.url)), ...args];
}

/** `status` is the exit code, or the signal that ended the process. */
export function execute([command, ...args]: string[], env: object = {}) {
  return new Promise<{ status: number | string; stdout: string; stderr: string }>((resolve) => {
    execFile(command, args, { env: { ...process.env, ...env }, timeout: 100_000 }, (error, stdout, stderr) =>
      resolve({ status: error ? (error.signal ?? error.code!) : 0, stdout, stderr }),
    );
  });
}
