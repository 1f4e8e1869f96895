import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../../../custom-ops/node/native/binaries.js';
import { temporaryFolder } from '../node/helpers.js';

export interface Kernel {
  provider: string;
  domain: string;
  name: string;
  /** ONNX's type codes, 0 being any type. Optional inputs are left out. */
  inputs: number[];
  outputs: number[];
  attributes: Record<string, string>;
}

const program = join(temporaryFolder(), 'list_ops');

/** What an op library registers, and what it says meanwhile. */
export function listOps(library: string): { kernels: Kernel[]; stderr: string } {
  const [source, headers] = ['test/custom-ops/definitions/list_ops.cc', 'custom-ops/native'].map((path) =>
    join(packageRoot(), path),
  );
  if (!existsSync(program)) execFileSync('c++', ['-std=c++17', '-I', headers, source, '-o', program, '-ldl']);
  const { status, stdout, stderr } = spawnSync(program, [library], { encoding: 'utf8' });
  if (status !== 0) throw new Error(`list_ops failed after: ${stdout.slice(-300)}${stderr}`);
  return {
    kernels: stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
    stderr,
  };
}
