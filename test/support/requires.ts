import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';
import { beforeEach } from 'vitest';

export function findProgram(...names: string[]): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return names
    .flatMap((name) => folders.map((folder) => join(folder, name)))
    .find((path) => {
      try {
        accessSync(path, constants.X_OK);
        return true;
      } catch {
        return false;
      }
    });
}

/**
 * Call inside a `describe`: where `present` is falsy its tests skip, naming what is missing.
 * Under .ci/run they fail. Returns whether they will run, for guarding a `beforeAll`.
 */
export function requires(what: string, present: unknown): boolean {
  if (present) return true;
  beforeEach(({ skip }) => {
    if (process.env.DRAGON_ONNX_REQUIRE_TOOLS)
      throw new Error(`This test needs ${what}, and may not be skipped.`);
    skip(`needs ${what}`);
  });
  return false;
}

/** Other people's models are no part of the project and nothing installs them, so these tests skip under .ci/run too. */
export function requiresPublicModels(present: boolean): boolean {
  if (!present) beforeEach(({ skip }) => skip('the public models are absent'));
  return present;
}
