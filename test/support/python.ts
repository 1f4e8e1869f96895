// Python's own libraries judge some results. The product never needs them.
import { execFile } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { requires } from './requires.js';

/** By default, the environment that .ci/run makes from .ci/requirements.txt. */
export const PYTHON =
  process.env.DRAGON_ONNX_PYTHON ?? join(homedir(), '.cache/dragon-onnx/judges/bin/python');

export function findPythonPackage(folder: string): string | undefined {
  const lib = join(dirname(PYTHON), '../lib');
  const versions = existsSync(lib) ? readdirSync(lib) : [];
  return versions.map((version) => join(lib, version, 'site-packages', folder)).find(existsSync);
}

/** As `requires`, for Python modules. */
export function requiresPython(...modules: string[]): boolean {
  return requires(`a Python environment with ${modules.join(' and ')}`, modules.every(findPythonPackage));
}

/** Runs a script of test/judges, and gives what it prints. */
export async function judge(script: string, ...args: string[]): Promise<string> {
  const path = fileURLToPath(new URL(`../judges/${script}`, import.meta.url));
  return (await promisify(execFile)(PYTHON, [path, ...args], { maxBuffer: 2 ** 28 })).stdout;
}
