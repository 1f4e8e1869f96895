// A node that the CUDA provider leaves to the CPU costs two copies and a wait, in every step, and no error.
import { describe, expect, it } from 'vitest';
import { convertNetwork, RESNET_18, SMALL_CNN } from '../../../../bench/workloads/networks.js';
import { CUDA_STEP_OPS } from '../../../../custom-ops/node/native/cuda.js';
import { ort } from '../../../../custom-ops/node/native/onnxruntime.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { differentiate } from '../../../../training/autodiff/differentiate.js';
import { readTrainableModel } from '../../../../training/prepare/read-trainable.js';
import { ALONE } from '../../../../training/ranks.js';
import { buildStepGraph } from '../../../../training/step/build.js';
import { agreeOnInitialState } from '../../../../training/trainer/state/initial-state.js';
import { convertCase, loadCase } from '../../../support/cases.js';
import { modelFrom } from '../../web/models.js';
import { leftToCpu, onCuda, provider } from './placement.js';

it('the list of kernels is that of our onnxruntime', () => {
  expect(provider.version.split('.', 2)).toEqual(ort.env.versions.common.split('.', 2));
});

it('finds a missing operator, a missing type and uneven pads', () => {
  const model = modelFrom({ x: [1, 1, 4, 4] }, (g, x) => ({
    operator: g.op('Hardmax', [x]),
    type: g.neg(g.cast(x, 'uint32')),
    pads: g.op('ConvTranspose', [x, x], { pads: [1, 1, 0, 0] }),
  }));
  expect(leftToCpu(readModel(model)).map((node) => node.split(' ')[0])).toEqual([
    'Hardmax',
    'Neg',
    'ConvTranspose',
  ]);
});

describe.each(Object.entries({ 'the small CNN': SMALL_CNN, 'ResNet-18': RESNET_18 }))(
  'every node of %s has a CUDA kernel',
  (_, network) => {
    const { model } = convertNetwork(network, 'train');

    it.each([1, 2])('in a step on %d ranks', async (ranks) => {
      const sources = { readModel: async () => readTrainableModel(readModel(model)) };
      const { spec, optimizer } = await agreeOnInitialState(sources, {}, { peers: ALONE });
      expect(
        leftToCpu(onCuda(buildStepGraph({ spec, optimizer, ranks, stepOps: CUDA_STEP_OPS }).model)),
      ).toEqual([]);
    });

    it('with no image transposed, and a call of cuDNN for each gradient', async () => {
      const { spec, optimizer } = await agreeOnInitialState(
        { readModel: async () => readTrainableModel(readModel(model)) },
        {},
        { peers: ALONE },
      );
      const { nodes } = buildStepGraph({ spec, optimizer, ranks: 1, stepOps: CUDA_STEP_OPS }).model.graph;
      const count = (name: string, among = nodes) => among.filter(({ opType }) => opType === name).length;
      const layers = count('Conv', readModel(model).graph.nodes);
      const counts = ['Conv', 'ConvWeightGrad', 'ConvInputGrad', 'Transpose'].map((name) => count(name));
      expect(counts).toEqual([layers, layers, layers - 1, 0]);
    });

    it('in its gradient, as any binding of onnxruntime would run it', () => {
      expect(leftToCpu(readModel(differentiate(model)))).toEqual([]);
    });
  },
);

it.each(['vision/roi-pool', 'loss/ctc-blank-first'])('%s and its gradient stay on the GPU', (name) => {
  const recorded = loadCase(name);
  const model = differentiate(convertCase(recorded).model, {
    loss: recorded.loss!,
    wrt: Object.keys(recorded.gradients!),
  });
  expect(leftToCpu(onCuda(readModel(model)))).toEqual([]);
});
