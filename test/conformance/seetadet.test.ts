import { describe, it } from 'vitest';
import { imageInfoOf, paddedBatch, paddedSize, readScaled } from '../../data/detection/framing.js';
import { finalDetections } from '../../data/detection/results.js';
import { pictureInputOf } from '../../data/pictures/preprocessing.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { readModel } from '../../graph/onnx/read.js';
import { runOnStock } from '../support/run.js';
import { expectRecorded, seetaDetCases } from '../support/seetadet.js';

describe("SeetaDet's detections, on stock onnxruntime", () => {
  it.each(seetaDetCases())('$name', async (recorded) => {
    const { model } = recorded.convert();
    const parsed = readModel(model);
    const framing = { pictures: pictureInputOf(parsed) };
    for (const [index, { picture }] of recorded.pictures.entries()) {
      const scaled = await readScaled(framing, picture);
      const outputs = await runOnStock(model, {
        img: paddedBatch(framing, [scaled], paddedSize(framing, [scaled.pixels])),
        im_info: imageInfoOf(framing, [scaled], 6),
      });
      const { names } = CLASSES.read(parsed)!;
      const [found] = finalDetections(outputs, [scaled.original]);
      await expectRecorded(
        recorded,
        index,
        found.map((one) => ({ ...one, name: names[one.label], mask: one.paste?.() })),
      );
    }
  });
});
