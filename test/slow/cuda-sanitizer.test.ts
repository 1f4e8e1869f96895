// Runs the tests of the CUDA kernels again, in a Node that has AddressSanitizer loaded.
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { packageRoot } from '../../custom-ops/node/native/binaries.js';
import { buildEmulation, execute, ON_GPU, requiresEmulation } from '../custom-ops/cuda/device.js';

describe.skipIf(ON_GPU)('under AddressSanitizer', () => {
  requiresEmulation();

  it('the kernels pass the same tests', { timeout: 900_000 }, async () => {
    await buildEmulation(true);
    const { stdout: runtime } = await execute(process.env.CXX ?? 'c++', ['-print-file-name=libasan.so']);
    const files = ['convolution', 'kernels', 'ranks', 'recorded', 'step'].map(
      (name) => `test/custom-ops/cuda/${name}.test.ts`,
    );
    const vitest = join(packageRoot(), 'node_modules/vitest/vitest.mjs');
    const { stdout } = await execute(
      process.execPath,
      [vitest, 'run', '--reporter=json', '--maxWorkers=1', ...files],
      {
        EMULATION_SANITIZED: '1',
        LD_PRELOAD: runtime.trim(),
        // Node does not free everything at exit, and its WebAssembly handles its own faults.
        ASAN_OPTIONS: 'detect_leaks=0:handle_segv=0',
      },
    );
    const { numPassedTests, numTotalTests, testResults } = JSON.parse(stdout);
    expect(testResults).toHaveLength(files.length);
    expect(numPassedTests).toBe(numTotalTests);
  });
});
