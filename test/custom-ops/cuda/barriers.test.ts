// Shows that the emulation would catch a missing barrier, by switching off each one in the sources.
import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { packageRoot } from '../../../custom-ops/node/native/binaries.js';
import { Random } from '../../support/random.js';
import { batchNorm, ctc, dropBlock, sigmoidFocal, smoothL1, softmaxFocal } from '../kernels/cases.js';
import { expectMatchesCpu } from './compare.js';
import { ON_GPU, useDevice } from './device.js';

const SOURCES = join(packageRoot(), 'custom-ops/native/cuda');
const BARRIERS = readdirSync(SOURCES, { recursive: true, encoding: 'utf8' })
  .filter((file) => /\.cuh?$/.test(file))
  .flatMap((file) =>
    readFileSync(join(SOURCES, file), 'utf8')
      .split('\n')
      .flatMap((line, i) => (line.includes('__syncthreads()') ? [`${basename(file)}:${i + 1}`] : [])),
  );

const isInCtc = (barrier: string) => barrier.startsWith('ctc.cu');

describe.skipIf(ON_GPU)('without one of its barriers', () => {
  useDevice();

  it.each([
    { family: smoothL1, dims: [9001], turn: 1 },
    { family: sigmoidFocal, dims: [3, 4, 900], turn: 4 },
    { family: softmaxFocal, dims: [3, 4, 900], turn: 1 },
    { family: ctc, dims: [120, 40, 5], turn: 1 },
    { family: dropBlock, dims: [8, 40, 9, 9], turn: 0 },
    { family: batchNorm, dims: [3, 4, 900], turn: 0 },
    { family: batchNorm, dims: [900, 12], turn: 0 },
  ])('$family.name is wrong on $dims', async ({ family, dims, turn }) => {
    const [node] = family.make(new Random(0), dims, 1, turn);
    if (family === dropBlock) node.attributes.scale_by_count = 1;
    const barriers = BARRIERS.filter((barrier) => family === ctc || !isInCtc(barrier));
    expect(barriers).not.toEqual([]);
    for (const removedBarrier of barriers) {
      await expect(expectMatchesCpu(node, { removedBarrier }), removedBarrier).rejects.toThrow(
        /, expected .* within/,
      );
    }
    await expectMatchesCpu(node);
  });
});
