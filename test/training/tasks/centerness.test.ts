import { expect, it } from 'vitest';
import { ANCHOR_INPUTS } from '../../../data/detection/target-feeds.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { denseLosses } from '../../../training/tasks/detection/objectives/dense.js';
import { buildModel, withTrainer } from '../models.js';
import { floats, sigmoid } from './support.js';

it("FCOS's centerness is 1 in the middle of a box and falls towards its sides", async () => {
  const head = {
    decoder: { tensors: { deltas: 'deltas' } },
    logits: 'logits',
    axis: 1,
    centerness: 'middle',
  };
  const model = buildModel((g) => {
    g.initializer('middle', floats([1, 1, 3], 2, -1, 5));
    g.initializer('logits', floats([1, 1, 3], 0, 0, 0));
    g.initializer('deltas', floats([1, 4, 3], ...Array(12).fill(1)));
    g.output(denseLosses(g, head as never).centerness_loss, 'centerness_loss');
  });
  const { losses } = await withTrainer(model, { loss: 'centerness_loss', wrt: ['middle'] }, (trainer) =>
    trainer.step({
      [ANCHOR_INPUTS.labels]: tensorOf('int32', [1, 3], [1, 1, 0]),
      // Left, top, right and bottom of each anchor. The second has the root of 1/4 * 1/4, and the third is background.
      [ANCHOR_INPUTS.deltas]: floats([1, 4, 3], 3, 1, 0, 2, 8, 0, 3, 4, 0, 2, 2, 0),
    }),
  );
  const expected = -(Math.log(sigmoid(2)) + 0.25 * Math.log(sigmoid(-1)) + 0.75 * Math.log(sigmoid(1))) / 2;
  expect(losses.centerness_loss).toBeCloseTo(expected, 5);
});
