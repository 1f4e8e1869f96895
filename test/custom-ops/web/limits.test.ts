import { describe, expect, it } from 'vitest';
import * as ops from '../../../custom-ops/definitions/index.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { huber, modelFrom } from './models.js';
import { useLab } from '../../support/web/use-lab.js';

/** More than 65,535 workgroups of 64 threads would cover, at four elements to a thread. */
const SIDE = 4097;

describe('on a device with only the default limits', () => {
  const { inPage } = useLab();

  const useDefaultLimits = () => inPage((lab) => lab.useDefaultLimits());

  it('covers tensors past 65,535 workgroups', async () => {
    const model = modelFrom({ x: [1, 1, SIDE, SIDE] }, (g, x) => {
      const [one, zero] = [g.vector([1]), g.vector([0])];
      const state = g.constant(tensorOf('int64', [2], [1, 0]));
      const dropping = {
        block_size: 1,
        alpha: 1,
        decrement: 0,
        channels_last: 0,
        scale_by_count: 1,
        stream: 0,
      };
      const moments = { axis: 1, epsilon: 0, momentum: 0, synchronize: 0, ranks: [] };
      const [dropped] = ops.dropBlock2d.call(g, [x, g.scalar(0.5), state], dropping);
      const [y, mean, variance] = ops.syncBatchNorm.call(g, [dropped, one, zero, zero, one], moments);
      return { mean, variance, loss: huber(g, y, x, ops.Reduction.mean) };
    });
    await useDefaultLimits();
    const { mean, variance, loss } = await inPage(
      async (lab, { model, side }) => {
        const x = {
          type: 'float32',
          dims: [1, 1, side, side],
          data: new Float32Array(side * side).fill(1),
        } as const;
        return (await lab.runOnce(model, { x }, {})).outputs;
      },
      { model, side: SIDE },
    );
    // Half of the ones become 0 and half 2. Normalised, they lie 2 and 0 from where they began.
    expect(mean.data[0]).toBeCloseTo(1, 5);
    expect(variance.data[0]).toBeCloseTo(1, 2);
    expect(loss.data[0]).toBeCloseTo(0.75, 2);
  });

  it('refuses a tensor past them, naming the node and the limit', async () => {
    const model = modelFrom({ x: ['N'] }, (g, x) => ({ loss: huber(g, x, x, ops.Reduction.sum) }));
    await useDefaultLimits();
    const failure = await inPage((lab, model) => {
      const data = new Float32Array(2 ** 25 + 1);
      return lab.failureOf(lab.runOnce(model, { x: { type: 'float32', dims: [data.length], data } }, {}));
    }, model);
    expect(failure).toMatch(
      /node 'huber': .* takes 134217732 bytes.* limit is 134217728 \(maxStorageBufferBindingSize\)/,
    );
  });
});
