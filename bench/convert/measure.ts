import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ONCE = fileURLToPath(new URL('once.ts', import.meta.url));

/** The time and the peak memory of one conversion, in a process of its own. */
export function measure(
  graph: string | Uint8Array,
  weights: Uint8Array,
): { seconds: number; megabytes: number } {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-bench-'));
  try {
    const paths = [graph, weights].map((content, i) => {
      writeFileSync(join(folder, String(i)), content);
      return join(folder, String(i));
    });
    // A child inherits its parent's peak memory, so a shell stands between them.
    const command = ['-c', '"$@"; exit', 'sh', process.execPath, ...process.execArgv, ONCE, ...paths];
    return JSON.parse(execFileSync('sh', command, { encoding: 'utf8' }));
  } finally {
    rmSync(folder, { recursive: true });
  }
}
