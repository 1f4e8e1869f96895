// A node that the CUDA provider leaves to the CPU costs two copies and a wait, in every step, and no error.
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { convertNetwork, RESNET_18, SMALL_CNN } from '../../../../bench/workloads/networks.js';
import { builderFor, isCustomDomain } from '../../../../custom-ops/definitions/index.js';
import { CUDA_RULES, lowerForGpu } from '../../../../custom-ops/lowering/index.js';
import { ort } from '../../../../custom-ops/node/native/onnxruntime.js';
import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Model, Node } from '../../../../graph/model.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { differentiate } from '../../../../training/autodiff/differentiate.js';
import { readTrainableModel } from '../../../../training/prepare/read-trainable.js';
import { ALONE } from '../../../../training/ranks.js';
import { buildStepGraph } from '../../../../training/step/build.js';
import { agreeOnStart } from '../../../../training/trainer/state/initial-state.js';
import { convertCase, loadCase } from '../../../support/cases.js';
import { modelFrom } from '../../web/models.js';
import { OWN_CUDA_OPS } from '../device.js';

const provider: { version: string; kernels: Record<string, Record<string, string>> } = JSON.parse(
  readFileSync(new URL('kernels.json', import.meta.url), 'utf8'),
);

const ONNX_NAMES = { float32: 'float', float64: 'double' };

/** The tensors that an operator's type constraints are about, where that is not just the first input as `T`. */
const CONSTRAINED: Record<string, (node: Node) => Record<string, string>> = {
  Cast: ({ inputs, outputs }) => ({ T1: inputs[0], T2: outputs[0] }),
  ConstantOfShape: ({ inputs, outputs }) => ({ T1: inputs[0], T2: outputs[0] }),
  Pow: ({ inputs }) => ({ T: inputs[0], T1: inputs[1] }),
  Where: ({ inputs }) => ({ B: inputs[0], T: inputs[1] }),
};

function hasKernel(g: GraphBuilder, node: Node): boolean {
  if (isCustomDomain(node.domain)) return OWN_CUDA_OPS.includes(node.opType);
  const constraints = provider.kernels[node.opType];
  const first = ['T', 'V', 'T1'].find((name) => constraints?.[name]);
  return (
    first !== undefined &&
    Object.entries(CONSTRAINED[node.opType]?.(node) ?? { [first]: node.inputs[0] }).every(
      ([name, tensor]) => {
        const { type } = g.value(tensor);
        return constraints[name].split(' ').includes(ONNX_NAMES[type] ?? type);
      },
    )
  );
}

/** The rules of `CUDAExecutionProvider::GetCapability`. Those for recurrent nodes are taken to refuse them all. */
function fallsBack(node: Node): boolean {
  if (node.opType !== 'ConvTranspose') return /^(GRU|LSTM|RNN)$/.test(node.opType);
  const pads = attribute(node, 'pads', 'ints', []);
  const isUneven = pads.some((pad, i) => pad !== pads[(i + pads.length / 2) % pads.length]);
  return isUneven || attribute(node, 'auto_pad', 'string', '').startsWith('SAME');
}

/** Constants become initializers, and arithmetic on shapes belongs on the CPU, where Shape puts its result. */
function leftToCpu({ graph }: Model): string[] {
  const g = builderFor(graph);
  const onHost = new Set<string>();
  return graph.nodes.flatMap((node) => {
    const isFixed = node.inputs.every((name) => !name || onHost.has(name));
    if (isFixed || /^(Shape|Size)$/.test(node.opType)) node.outputs.forEach((name) => onHost.add(name));
    const isFolded = node.opType === 'Constant' || (isFixed && g.value(node.outputs[0]).type === 'int64');
    return isFolded || (hasKernel(g, node) && !fallsBack(node)) ? [] : [`${node.opType} ${node.name}`];
  });
}

const onCuda = (model: Model) => lowerForGpu(model, CUDA_RULES) ?? model;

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
      const sources = { readModel: async () => readTrainableModel(model) };
      const { problem, optimizer } = await agreeOnStart(sources, {}, ALONE);
      expect(leftToCpu(onCuda(buildStepGraph({ problem, optimizer, ranks, fused: false }).model))).toEqual(
        [],
      );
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
