import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { checkGradients } from '../../bench/harness/agreement.js';
import { TRAINING_WORKLOADS } from '../../bench/workloads/training.js';
import { readNpz } from '../../graph/files/npz.js';
import { readModel } from '../../graph/onnx/read.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { ALONE } from '../../training/ranks.js';
import { CUDA_STEP_OPS } from '../../custom-ops/node/native/cuda.js';
import { buildStepGraph } from '../../training/step/build.js';
import { agreeOnInitialState } from '../../training/trainer/state/initial-state.js';
import { leftToCpu, onCuda } from '../custom-ops/cuda/provider/placement.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { judge, requiresPython } from '../support/python.js';
import { CROSS_ENTROPY } from '../training/models.js';

const folder = temporaryFolder();

describe("PyTorch's export", () => {
  const present = requiresPython('torch', 'torchvision', 'onnx');
  beforeAll(async () => void (present && (await judge('benchmark_networks.py', folder))), 180_000);

  describe.each(['efficientnet-b0', 'u-net', 'vit', 'video-cnn'])('of %s', (name) => {
    const read = (extension: string) => readFileSync(join(folder, `${name}.${extension}`));

    test("has float64's gradient in every weight, to 1e-4", async () => {
      const { image, labels, ...exact } = Object.fromEntries(readNpz(read('npz')));
      const { gradients } = TRAINING_WORKLOADS.find(({ exported }) => exported);
      const ours = await gradients({ model: read('onnx'), tensors: { image, labels } });
      expect(checkGradients(name, ours, exact, exact).ours).toBeLessThan(1e-4);
    });

    test('has a CUDA kernel for every node of its step', async () => {
      const sources = { readModel: async () => readTrainableModel(readModel(read('onnx'))) };
      const { spec, optimizer } = await agreeOnInitialState(
        sources,
        { loss: CROSS_ENTROPY },
        { peers: ALONE },
      );
      expect(
        leftToCpu(onCuda(buildStepGraph({ spec, optimizer, ranks: 1, stepOps: CUDA_STEP_OPS }).model)),
      ).toEqual([]);
    });
  });
});
