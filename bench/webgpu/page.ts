// The browser's half of bench/webgpu.ts. With `?dry`, nothing is computed.
import { makeBatch, type BatchRecipe } from '../../test/support/web/page/batches.js';
import { runDry } from '../../test/support/web/page/dry-gpu.js';
import { metered, startMetering, type GpuActivity } from '../../test/support/web/page/gpu-meter.js';
import { Trainer, type TrainerOptions } from '../../web.js';
import { peerStep, type Settings } from './peer.js';

export interface Task {
  contender: 'ours' | 'jax-js';
  url: string;
  loss: TrainerOptions['loss'];
  batch: BatchRecipe;
}

const SGD: Settings = { learningRate: 1e-3, momentum: 0.9 };

const flags = new URLSearchParams(location.search);
if (flags.has('dry')) runDry();
if (flags.has('metered')) startMetering();

let step: () => Promise<number>;

const contest = {
  async prepare({ contender, url, loss, batch }: Task): Promise<void> {
    const model = new Uint8Array(await (await fetch(url)).arrayBuffer());
    const feeds = makeBatch(batch);
    if (contender === 'jax-js') step = await peerStep(model, feeds, SGD);
    else {
      const trainer = await Trainer.create(model, {
        device: 'webgpu',
        loss,
        optimizer: { type: 'sgd', ...SGD },
      });
      step = async () => (await trainer.step(feeds)).loss;
    }
  },
  step: (): Promise<number> => step(),
  meteredStep: async (): Promise<GpuActivity> => (await metered(step)).activity,
};

export type Contest = typeof contest;

Object.assign(globalThis, { contest });
