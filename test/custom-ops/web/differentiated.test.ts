import { describe, it } from 'vitest';
import { syncBatchNorm } from '../../../custom-ops/definitions/index.js';
import { range } from '../../../graph/shapes/dims.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { useLab } from '../../support/web/use-lab.js';
import { modelFrom } from './models.js';

const random = new Random(12);
const NORM = { axis: 1, epsilon: 1e-5, momentum: 0.9, synchronize: false, ranks: [] };

describe('a differentiated model on WebGPU', () => {
  const { runInPage } = useLab({ keepDevice: true });

  /** The first size of x is open. */
  async function expectGradientsRight(shapes: Record<string, number[]>, build) {
    const declared = { ...shapes, x: ['N', ...shapes.x.slice(1)] };
    const forward = modelFrom(declared, (g, ...inputs) => ({
      loss: g.sum(g.op('Sin', [build(g, ...inputs)])),
    }));
    const model = differentiate(forward, { loss: 'loss', wrt: Object.keys(shapes) });
    const inputs = Object.fromEntries(
      Object.entries(shapes).map(([name, dims]) => [
        name,
        random.tensor(dims, 'float32', () => random.normal(0, 0.3)),
      ]),
    );
    const { outputs } = await runInPage(model, inputs);
    expectAllClose(outputs, await runOnStock(model, inputs), 5e-4);
  }

  it.each([
    { x: [3, 5, 17, 15], w: [37, 5, 3, 3], window: { pads: [1, 1, 1, 1] } },
    { x: [2, 4, 11, 9], w: [3, 4, 3, 2], window: { strides: [2, 3], dilations: [2, 1], pads: [2, 0, 2, 2] } },
  ])('gives the gradient of a weight $w', async ({ x, w, window }) => {
    await expectGradientsRight({ x, w }, (g, ...operands) => g.op('Conv', operands, window));
  });

  it("has our batch norm between onnxruntime's convolutions", async () => {
    const shapes = { x: [3, 4, 6, 5], first: [8, 4, 3, 3], second: [5, 8, 3, 3], scale: [8], bias: [8] };
    await expectGradientsRight(shapes, (g, x, first, second, scale, bias) => {
      const conv = (image, w) => g.op('Conv', [image, w], { pads: [1, 1, 1, 1] });
      const statistics = [0, 1].map((value) => g.filled([8], value));
      return conv(
        g.relu(syncBatchNorm.call(g, [conv(x, first), scale, bias, ...statistics], NORM)[0]),
        second,
      );
    });
  });

  it.each([true, false])(
    'a Split has more parts than a shader has buffers, with sizes given: %s',
    async (sized) => {
      const count = 52;
      const model = modelFrom({ x: [2, 'N'] }, (g, x) => {
        const sizes = sized ? g.ints(range(0, count).map((i) => (i === 9 ? 1 : 3))) : undefined;
        const parts = g.ops(
          'Split',
          [x, sizes],
          { axis: 1, num_outputs: sized ? undefined : count },
          { outputs: count },
        );
        return Object.fromEntries(parts.map((part, i) => [`y${i}`, part]));
      });
      const inputs = { x: random.tensor([2, 3 * count - 2]) };
      expectAllClose((await runInPage(model, inputs)).outputs, await runOnStock(model, inputs));
    },
  );
});
