import { expect, it } from 'vitest';
import { BufferPool } from '../../../custom-ops/webgpu/device/buffer-pool.js';

it('reuses buffers, and does not pile them up while shapes change', () => {
  const live = new Set<object>();
  const pool = new BufferPool((size) => {
    const buffer = { size, destroy: () => live.delete(buffer) };
    live.add(buffer);
    return buffer as never;
  }, Infinity);
  const run = (bytes: number) => {
    const buffer = pool.acquire(bytes);
    expect(buffer.size).toBeGreaterThanOrEqual(bytes);
    pool.recycle(buffer);
    pool.endRun();
    return buffer;
  };

  expect(run(1000)).toBe(run(1001));
  for (let i = 0; i < 50; i++) run(Math.round(1000 * 1.3 ** i));
  expect(live.size).toBeLessThan(10);
  pool.destroy();
  expect(live.size).toBe(0);
});
