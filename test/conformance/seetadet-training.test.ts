// The first step of SeetaDet's detectors, from pictures with boxes, against the losses that SeetaDet computed.
import { it } from 'vitest';
import { expectRecordedLosses, seetaDetCases } from '../support/seetadet.js';
import { stepLosses } from '../training/tasks/support.js';

it.each(seetaDetCases().filter(({ training }) => training))('$name', async (recorded) => {
  const data = await recorded.trainingData();
  await expectRecordedLosses(
    recorded,
    async (model) => (await stepLosses(model, { data }, { steps: 1, augment: false }))[0],
  );
});
