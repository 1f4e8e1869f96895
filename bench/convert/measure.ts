import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inFreshProcess } from '../harness/fresh-process.js';

const ONCE = new URL('once.ts', import.meta.url);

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
    return inFreshProcess(ONCE, paths);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
