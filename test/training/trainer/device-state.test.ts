import type { InferenceSession } from 'onnxruntime-common';
import * as ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import type { Backend } from '../../../training/trainer/backend.js';
import { STOCK, TrainerOn } from '../backends.js';
import { classifier, CROSS_ENTROPY, labelledImages } from '../models.js';

/** Stands in for a GPU: outputs that are asked to stay there are handles, and every transfer is counted. */
function pretendDevice() {
  const memory = new Map<object, ort.Tensor>();
  const counts = { uploads: 0, downloads: 0 };
  const keep = (tensor: ort.Tensor) => {
    const handle = {};
    memory.set(handle, tensor);
    return ort.Tensor.fromGpuBuffer(handle as never, {
      dataType: 'float32',
      dims: tensor.dims,
      download: async () => (counts.downloads++, tensor.data as Float32Array),
      dispose: () => memory.delete(handle),
    });
  };
  const fetch = (tensor: ort.Tensor) =>
    tensor.location === 'cpu' ? (counts.uploads++, tensor) : memory.get(tensor.gpuBuffer)!;
  const mapValues = (record: object, map: (tensor: ort.Tensor, name: string) => ort.Tensor) =>
    Object.fromEntries(Object.entries(record).map(([name, tensor]) => [name, map(tensor, name)]));

  const backend: Backend = {
    ...STOCK,
    hasDeviceMemory: true,
    async createSession(model, { preferredOutputLocation: kept = {} } = {}) {
      const session = await STOCK.createSession(model);
      const run = async (feeds: object) =>
        mapValues(await session.run(mapValues(feeds, fetch)), (tensor, name) =>
          name in (kept as object) ? keep(tensor) : tensor,
        );
      return {
        inputNames: session.inputNames,
        run,
        release: () => session.release(),
      } as unknown as InferenceSession;
    },
  };
  return { backend, memory, counts };
}

test('state stays on a device, in a fixed number of buffers', async () => {
  const { backend, memory, counts } = pretendDevice();
  const options = { loss: CROSS_ENTROPY, optimizer: { type: 'adam' } } as const;
  const [trainer, onHost] = await Promise.all(
    [backend, STOCK].map((each) => TrainerOn.create(each, classifier(), options)),
  );
  const batch = labelledImages(4, 1);
  const step = () => Promise.all([trainer.step(batch), onHost.step(batch)]);
  await step();
  counts.uploads = 0;
  await step();
  // The images, the labels, the rate and its correction; four weights with two moments each, and two statistics.
  expect([counts, memory.size]).toEqual([{ uploads: 4, downloads: 0 }, 14]);

  const spoilt = { ...batch.x, data: (batch.x.data as Float32Array).with(0, NaN) };
  await expect(trainer.step({ ...batch, x: spoilt })).rejects.toThrow('NaN');
  await trainer.evaluate(batch);
  expect([counts.downloads, memory.size]).toEqual([0, 14]);

  await trainer.save();
  await step();
  expect(await trainer.save()).toEqual(await onHost.save());
  await Promise.all([trainer.release(), onHost.release()]);
  expect(memory.size).toBe(0);
});
