// A small backbone, and a hub that serves it.
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll } from 'vitest';
import type { PretrainedBackbone } from '../../converters/pretrained/backbone.js';
import { writeSafetensors } from '../../graph/files/safetensors.js';
import { elementCount, tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { Random } from './random.js';

/** What `openBackbone` gave, as a safetensors file again. */
export function bytesOfBackbone({ weights }: PretrainedBackbone): Uint8Array {
  return writeSafetensors(weights as Map<string, TensorData>);
}

/** A ResNet with one block in each stage and 10 classes, as timm names its tensors. The filters are random. */
export function resnet10(): Map<string, TensorData> {
  const [tensors, random] = [new Map<string, TensorData>(), new Random(1)];
  const add = (name: string, dims: number[], value: () => number) =>
    tensors.set(name, { type: 'float32', dims, data: new Float32Array(elementCount(dims)).map(value) });
  const layer = (conv: string, norm: string, channels: number, inputs: number, kernel: number) => {
    const reach = Math.sqrt(3 / inputs) / kernel;
    add(`${conv}.weight`, [channels, inputs, kernel, kernel], () => random.uniform(-reach, reach));
    for (const key of ['weight', 'running_var'])
      add(`${norm}.${key}`, [channels], () => random.uniform(0.8, 1.2));
    for (const key of ['bias', 'running_mean'])
      add(`${norm}.${key}`, [channels], () => random.uniform(-0.1, 0.1));
    tensors.set(`${norm}.num_batches_tracked`, tensorOf('int64', [], [100]));
  };
  layer('conv1', 'bn1', 64, 3, 7);
  [64, 128, 256, 512].forEach((width, stage) => {
    const [at, inputs] = [`layer${stage + 1}.0`, Math.max(width / 2, 64)];
    layer(`${at}.conv1`, `${at}.bn1`, width, inputs, 3);
    layer(`${at}.conv2`, `${at}.bn2`, width, width, 3);
    if (stage > 0) layer(`${at}.downsample.0`, `${at}.downsample.1`, width, inputs, 1);
  });
  add('fc.weight', [10, 512], () => random.uniform(-0.05, 0.05));
  add('fc.bias', [10], () => 0);
  return tensors;
}

export const TIMM_CONFIG = {
  architecture: 'resnet10',
  pretrained_cfg: { input_size: [3, 64, 64], crop_pct: 0.8, mean: [0.5, 0.4, 0.3], std: [0.2, 0.25, 0.5] },
};

type Reply = string | Uint8Array | ((response: ServerResponse) => void);

/** A model's files on the hub, by their paths. */
export function published(
  name: string,
  weights: Reply = writeSafetensors(resnet10()),
  config: object = TIMM_CONFIG,
) {
  return {
    [`/${name}/resolve/main/model.safetensors`]: weights,
    [`/${name}/resolve/main/config.json`]: JSON.stringify(config),
  };
}

/** Serves `files` on this machine while the tests run. */
export function useHub(files: Record<string, Reply>) {
  const hub = { endpoint: '', requests: [] as string[] };
  const server = createServer(({ url }, response) => {
    hub.requests.push(url!);
    response.setHeader('access-control-allow-origin', '*');
    const reply = files[url!];
    if (typeof reply === 'function') return reply(response);
    response.statusCode = reply ? 200 : 404;
    response.end(reply);
  });
  beforeAll(async () => {
    await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
    hub.endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  });
  afterAll(() => void server.close().closeAllConnections());
  return hub;
}
