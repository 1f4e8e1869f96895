import { describe, expect, it } from 'vitest';
import { createSession, Tensor } from '../../../web.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnce, runOnStock, toFeeds } from '../../support/run.js';
import { sandwich } from './models.js';

const random = new Random(5);
const feeds = { x: random.tensor([2, 12]), target: random.tensor([2, 12]) };

describe('dragon-onnx/web under Node', () => {
  it.each([{ device: 'wasm' }, {}] as const)('runs the functions with the options %o', async (options) => {
    expectAllClose(await runOnce(createSession(sandwich, options), feeds), await runOnStock(sandwich, feeds));
  });

  it('fills a preallocated output, and gives ordinary tensors in place of GPU ones', async () => {
    const session = await createSession(sandwich, { device: 'wasm', preferredOutputLocation: 'gpu-buffer' });
    const y = new Tensor('float32', new Float32Array(24), [2, 12]);
    const { total } = await session.run(toFeeds(feeds), { y, total: null });
    await session.release();
    const expected = await runOnStock(sandwich, feeds);
    expectAllClose({ y, total }, { y: expected.y, total: expected.total });
  });

  it('refuses a device that it does not have, and a group that it cannot synchronise', async () => {
    await expect(createSession(sandwich, { device: 'cuda' as never })).rejects.toThrow(
      /'webgpu' and 'wasm', not 'cuda'/,
    );
    const group = { rank: 0, size: 2, allReduce: async () => {} };
    await expect(createSession(sandwich, { device: 'wasm', group })).rejects.toThrow(/cannot synchronise/);
  });
});
