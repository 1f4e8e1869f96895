import { describe, expect, it } from 'vitest';
import { convert } from '../../converters/convert.js';
import { DragonGraph } from '../../converters/dragon-graph/dragon-graph.js';
import type { Operator } from '../../converters/network/operator.js';
import { readSource, type NetworkSource } from '../../converters/readers/index.js';
import { readTrainingInfo } from '../../graph/metadata/training-info.js';
import { readModel } from '../../graph/onnx/read.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { runOnStock } from '../support/run.js';
import { t } from './lowerings/support.js';

function operatorsIn(graph: Uint8Array | string): Operator[] {
  return (readSource(graph, { dialect: '2019' }) as NetworkSource).network.operators;
}

function essence({ type, inputs, args }: Operator) {
  return { type, inputs, args: Object.fromEntries([...args].filter(([, value]) => String(value) !== '')) };
}

// Each call gives only what the recorded case changed from Dragon's defaults.
const CALLS: Record<string, (net: DragonGraph) => unknown> = {
  'vision/conv': (net) => net.conv2d(['x', 'w', 'b'], { numOutput: 3, kernelShape: 3, pads: 1 }),
  'vision/conv-stride-dilation-group': (net) =>
    net.conv2d(['x', 'w'], {
      numOutput: 6,
      kernelShape: [3, 2],
      strides: [2, 1],
      pads: [1, 0],
      dilations: [1, 2],
      group: 2,
    }),
  'vision/depthwise': (net) => net.depthwiseConv2d(['x', 'w', 'b'], { numOutput: 4, strides: 2, pads: 1 }),
  'vision/deconv-output-shape': (net) =>
    net.convTranspose2d(['x', 'w', 'b'], { numOutput: 1, kernelShape: 3, strides: 2, outputShape: [16, 17] }),
  'vision/pool-max-ceil': (net) => net.pool2d('x', { kernelShape: 3, strides: 2 }),
  'vision/pool-avg-global': (net) => net.pool2d('x', { mode: 'AVG', globalPooling: true }),
  'vision/roi-pool': (net) => net.roiPool(['x', 'rois'], { poolH: 2, poolW: 3, spatialScale: 0.5 }),
  'vision/roi-align-square': (net) => net.roiAlign(['x', 'rois'], { poolH: 2, poolW: 3, spatialScale: 0.5 }),
  'vision/lrn-across': (net) => net.lrn('x', { alpha: 0.3, beta: 0.6 }),
  'vision/nearest-dsize-tensor': (net) => net.nnResize('x', { dsize: ['h', 9] }),
  'vision/bilinear-shape-like-nhwc': (net) =>
    net.bilinearResize('x', { shapeLike: 'like', dataFormat: 'NHWC' }),
  'vision/bias-add': (net) => net.biasAdd(['x', 'b']),
  'vision/drop-block-test': (net) => net.dropBlock2d('x', { blockSize: 3, keepProb: 0.8 }),
  'norm/batch-test-nhwc': (net) => net.batchNorm(['x', 'mean', 'var', 'gamma', 'beta']),
  'norm/group-nhwc': (net) => net.groupNorm(['x', 'gamma', 'beta'], { group: 2 }),
  'norm/layer-2d': (net) => net.layerNorm(['x', 'gamma', 'beta']),
  'norm/instance-nhwc': (net) => net.instanceNorm(['x', 'gamma', 'beta']),
  'norm/l2-all': (net) => net.l2Norm('x'),
  'loss/nll-valid': (net) => net.nllLoss(['x', 'label'], { ignoreLabels: [1] }),
  'loss/sparse-softmax-ce-labels-n1hw': (net) => net.sparseSoftmaxCrossEntropy(['x', 'label']),
  'loss/sigmoid-ce-valid': (net) => net.sigmoidCrossEntropy(['x', 'target']),
  'loss/softmax-ce-mean': (net) => net.softmaxCrossEntropy(['x', 'target']),
  'loss/smooth-l1-plain': (net) => net.smoothL1Loss(['x', 'target']),
  'loss/l1-2-inputs': (net) => net.l1Loss(['x', 'target'], { scale: 1.5 }),
  'loss/l2-2-inputs': (net) => net.l2Loss(['x', 'target'], { scale: 1.5 }),
  'loss/sigmoid-focal-valid': (net) => net.sigmoidFocalLoss(['x', 'label']),
  'loss/softmax-focal-valid': (net) => net.softmaxFocalLoss(['x', 'label'], { ignoreLabels: [-1] }),
  'loss/ctc-probabilities': (net) => net.ctcLoss(['x', 'label'], { paddingMask: 99, useSoftmax: false }),
  'glue/prelu': (net) => net.prelu(['x', 'w']),
  'glue/affine': (net) => net.affine(['x', 'w', 'b']),
  'glue/dropout-test': (net) => net.dropout('x', { prob: 0.3 }),
  'glue/fully-connected': (net) => net.fullyConnected(['x', 'w', 'b'], { numOutput: 3 }),
  'glue/flatten': (net) => net.flatten('x', { axis: 1 }),
  'glue/reshape': (net) => net.reshape('x', { dims: [0, -1, 5] }),
  'glue/transpose': (net) => net.transpose('x', { perm: [0, 2, 3, 1] }),
  'glue/mean': (net) => net.mean('x', { axes: [2, 3] }),
  'glue/scalar-arithmetic': (net) => net.mul('x', 2),
};

it.each(Object.keys(CALLS))('writes the operator that Dragon wrote for %s', (name) => {
  const recorded = loadCase(name);
  const net = new DragonGraph();
  CALLS[name](net);
  expect(essence(operatorsIn(net.toGraphDef())[0])).toEqual(
    essence(operatorsIn(recorded.read(recorded.graph))[0]),
  );
});

it('gives the same model directly and through a GraphDef', async () => {
  const random = new Random(1);
  const net = new DragonGraph('tiny', { phase: 'train' });
  const inputs = {
    x: { type: 'float32', dims: ['N', 1, 4, 4] },
    labels: { type: 'int64', dims: ['N'] },
  } as const;
  const [x, labels] = Object.entries(inputs).map(([name, type]) => net.input(name, type));
  const conv = net.conv2d([x, net.weight('w', random.tensor([2, 1, 3, 3]))], {
    numOutput: 2,
    kernelShape: 3,
  });
  const features = net.sub(1, net.relu(net.syncBatchNorm(conv, { numFeatures: 2, name: 'bn' })));
  const fixed = net.weight('fixed', random.tensor([3, 8]), { trainable: false });
  net.loss(
    net.softmaxFocalLoss([net.fullyConnected([features, fixed], { numOutput: 3 }), labels], { name: 'loss' }),
    0.5,
  );

  const feeds = { x: random.tensor([2, 1, 4, 4]), labels: t([2, 0], 'int64') };
  const expected = await runOnStock(convert(net).model, feeds);
  expect(Object.keys(expected)).toEqual(['loss', 'bn.running_mean_next', 'bn.running_var_next']);
  for (const graph of [net, net.toGraphDef(), net.toGraphDef('binary')]) {
    const { model } = convert(graph, { weights: net.weights, inputs });
    expectAllClose(await runOnStock(model, feeds), expected);
    const { losses, parameters } = readTrainingInfo(readModel(model))!;
    expect(losses).toEqual([{ name: 'loss', weight: 0.5 }]);
    expect(parameters.map(({ name }) => name)).toEqual(['w', 'bn.weight', 'bn.bias']);
  }
});

describe('the torch-style modules', () => {
  const x = t([[1], [5]]);
  function syncBatchNorm(options: object, phase: 'train' | 'test') {
    const net = new DragonGraph();
    net.syncBatchNorm(net.input('x', { dims: ['N', 1] }), { numFeatures: 1, eps: 0, name: 'y', ...options });
    return convert(net.toGraphDef(), { weights: net.weights, phase, inputs: { x } }).model;
  }

  it("weigh the new value by SyncBatchNorm's momentum", async () => {
    const expected = { y: t([[-1], [1]]), 'y.running_mean_next': t([0.75]), 'y.running_var_next': t([1.75]) };
    expectAllClose(await runOnStock(syncBatchNorm({ momentum: 0.25 }, 'train'), { x }), expected);
    expectClose((await runOnStock(syncBatchNorm({}, 'test'), { x })).y, x);
  });

  it('use the batch in the test phase when no statistics are tracked', async () => {
    const model = syncBatchNorm({ affine: false, trackRunningStats: false, processGroup: [0, 2] }, 'test');
    const { initializers, nodes } = readModel(model).graph;
    expect(initializers.size).toBe(0);
    expect(nodes.at(-1)!.attributes).toMatchObject({ synchronize: { value: 1 }, ranks: { value: [0, 2] } });
    expect(await runOnStock(model, { x })).toEqual({ y: t([[-1], [1]]) });
  });

  it('give LocalResponseNorm a k of 1, at any rank', async () => {
    const net = new DragonGraph();
    net.localResponseNorm(net.input('x'), { size: 3, alpha: 3, beta: 1, name: 'y' });
    expectClose((await runOnStock(convert(net).model, { x: t([[1, 2, 0]]) })).y, t([[1 / 6, 2 / 6, 0]]));
  });
});

it('refuses a bad argument or a repeated name at the call', () => {
  const net = new DragonGraph();
  expect(() => net.conv2d(['x', 'w'], { numOutput: 1, kernelShape: 0 })).toThrow(/'kernel_shape' must be/);
  expect(() => net.relu('x', { slop: 1 } as object)).toThrow(/unknown argument 'slop'/);
  expect(() => net.add(['x', 'y'] as never, undefined as never)).toThrow('as in add(a, b)');
  expect(() => net.relu(['x'] as never)).toThrow('a tensor by its name');
  expect(() => net.nllLoss('x' as never)).toThrow('one list of names');
  expect(() => net.relu(net.input('x'), { name: 'x' })).toThrow(/has a tensor 'x' already/);
});
