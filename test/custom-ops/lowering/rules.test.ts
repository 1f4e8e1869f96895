// The rules for CUDA, run on the CPU. WebGPU runs its own in web/standard-nodes.test.ts.
import { describe, expect, it } from 'vitest';
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { attribute } from '../../../graph/attributes.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { asOnCuda } from '../cuda/device.js';
import { expectSameBits } from '../kernels/expectations.js';
import { modelFrom } from '../web/models.js';
import { INDEX_CASES, ROI_ALIGN_CASE } from './bad-indices.js';

const QUIET = { logSeverityLevel: 4 } as const;

/** Stands in for the CUDA provider's kernels, which take any index: here a bad one reads place 0. */
function withoutChecks(bytes: Uint8Array): Uint8Array {
  const model = readModel(bytes);
  const g = builderFor({ ...model.graph, nodes: [] });
  g.names.reserve(model.graph.nodes.flatMap(({ outputs }) => outputs));
  g.nodeNames.reserve(model.graph.nodes.map(({ name }) => name));
  for (const node of model.graph.nodes) {
    if (/^(Gather|GatherElements|ScatterElements|\w+Loss)$/.test(node.opType)) {
      const at = g.value(node.inputs[1]);
      const isKnown = g.or(g.and(g.greaterOrEqual(at, -3), g.less(at, 3)), g.equal(at, -100));
      node.inputs[1] = g.scope(`${node.name}/unchecked`, () => g.where(isKnown, at, 0)).name;
    }
    g.append(node);
  }
  return writeModel({ ...model, graph: g.graph });
}

describe.each([...INDEX_CASES, ROI_ALIGN_CASE])('$name', ({ model, good, bad }) => {
  it('keeps its result where every index is in range', async () => {
    expectAllClose(await runOnStock(asOnCuda(model), good), await runOnStock(model, good), 0);
  });

  it('is NaN where one is not', async () => {
    for (const feeds of bad) {
      const { y } = await runOnStock(withoutChecks(asOnCuda(model)), feeds, QUIET);
      expect(new Set(toNumbers(y))).toEqual(new Set([NaN]));
    }
  });
});

it('indices that the model makes itself need no guard', () => {
  const model = modelFrom({ x: [4, 5] }, (g, x) => ({
    best: g.op('GatherElements', [x, g.ops('TopK', [x, g.ints([2])], {}, { outputs: 2 })[1]], { axis: 1 }),
    first: g.gather(x, 0),
  }));
  expect(asOnCuda(model)).toBe(model);
});

describe('on the CPU', () => {
  it.each(INDEX_CASES.slice(0, 2))(
    '$name raises on a label that a cast would mend',
    async ({ model, bad }) => {
      for (const feeds of bad)
        await expect(runOnStock(model, feeds, QUIET)).rejects.toThrow(/label_must_be_a_class/);
    },
  );

  it("a negative label, which ONNX's loss reads from the end, spoils the gradient", async () => {
    const { model, bad } = INDEX_CASES.find(({ name }) => name === 'SoftmaxCrossEntropyLoss')!;
    const { x_grad } = await runOnStock(differentiate(model, { wrt: 'x' }), bad[1]);
    expect(toNumbers(x_grad).map(Number.isNaN)).toEqual([...Array(6).fill(false), true, true, true]);
  });
});

describe('a ConvTranspose', () => {
  it.each([
    { strides: [2, 2], pads: [1, 1, 0, 0], output_padding: [0, 0], cuts: false },
    { strides: [3, 2], pads: [2, 1, 1, 1], output_padding: [1, 1], cuts: false },
    { strides: [2, 2], pads: [0, 0, 1, 1], output_padding: [0, 0], cuts: true },
    { strides: [1, 2], pads: [2, 2, 0, 1], output_padding: [0, 1], cuts: true },
  ])('with pads $pads gives the same bits with even ones', async ({ cuts, ...attributes }) => {
    const random = new Random(1);
    const inputs = { x: random.tensor([2, 3, 5, 4]), w: random.tensor([3, 2, 3, 3]), b: random.tensor([2]) };
    const model = modelFrom({ x: [2, 3, 5, 4], w: [3, 2, 3, 3], b: [2] }, (g, ...operands) => ({
      y: g.op('ConvTranspose', operands, attributes),
    }));
    const { nodes } = readModel(asOnCuda(model)).graph;
    const pads = attribute(
      nodes.find(({ opType }) => opType === 'ConvTranspose')!,
      'pads',
      'ints',
    )!;
    expect(pads.slice(0, 2)).toEqual(pads.slice(2));
    expect(nodes.some(({ opType }) => opType === 'Pad')).toBe(cuts);
    expectSameBits(await runOnStock(asOnCuda(model), inputs), await runOnStock(model, inputs));
  });
});
