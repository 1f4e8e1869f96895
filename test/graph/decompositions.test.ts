// Newer and fused operators, written out in opset 18. onnxruntime runs the original too, so it is the judge.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { toAttributes, type AttributeInputs } from '../../graph/attributes.js';
import { emptyGraph, modelOf } from '../../graph/edit.js';
import type { Model } from '../../graph/model.js';
import { writeModel } from '../../graph/onnx/write.js';
import { upgradeOpset } from '../../graph/opset/upgrade.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { loadCase, type Tensors } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { runOnce, runOnStock } from '../support/run.js';

const random = new Random(4);
const t = (...dims: number[]) => random.tensor(dims);
const ids = (type: 'int32' | 'int64', below: number, ...dims: number[]) =>
  random.tensor(dims, type, () => random.int(0, below - 1));
const float = (value: number) => ({ kind: 'float', value }) as const;
const floats = (...value: number[]) => ({ kind: 'floats', value }) as const;
const _ = undefined;

/** `outputs` has a letter for each output, and a dash for one that is absent. */
type Row = [key: string, attributes: AttributeInputs, inputs: (TensorData | undefined)[], outputs?: string];

/** The sizes of their weights are never open. */
const HAS_WEIGHTS = /^(EmbedLayerNormalization|FusedConv)$/;

function single(
  version: number,
  [key, attributes, given, letters = 'y']: Row,
  open = false,
): [Model, Tensors] {
  const [opType, domain = ''] = key.split('::').reverse();
  const inputs = given.map((tensor, i) => (tensor ? `x${i}` : ''));
  const outputs = [...letters].map((letter) => letter.replace('-', ''));
  const feeds = Object.fromEntries(given.flatMap((tensor, i) => (tensor ? [[inputs[i], tensor]] : [])));
  const model = modelOf({
    ...emptyGraph(),
    nodes: [{ name: 'node', opType, domain, inputs, outputs, attributes: toAttributes(attributes) }],
    inputs: Object.entries(feeds).map(([name, { type, dims }], i) => ({
      name,
      type,
      dims: open && (i === 0 || !HAS_WEIGHTS.test(opType)) ? dims.map((size) => `size${size}`) : dims,
    })),
    outputs: outputs.filter(Boolean).map((name) => ({ name, type: name === 'n' ? 'int32' : 'float32' })),
  });
  return [
    { ...model, irVersion: 10, opsets: new Map([['', version], ...(domain ? [[domain, 1] as const] : [])]) },
    feeds,
  ];
}

async function expectSameResults(version: number, row: Row): Promise<void> {
  for (const open of [false, true]) {
    const [model, feeds] = single(version, row, open);
    const expected = await runOnStock(writeModel(model), feeds);
    const wrt = Object.keys(feeds).filter((name) => feeds[name].type === 'float32');
    const bytes = differentiate(writeModel(model), { loss: 'y', wrt });
    const results = await runOnStock(bytes, { ...feeds, y_grad: expected.y });
    expectAllClose(results, expected);
    for (const name of wrt)
      expect([...(results[`${name}_grad`].data as Float32Array)].every(Number.isFinite)).toBe(true);
  }
}

const heads = [t(2, 4, 3, 6), t(2, 2, 5, 6), t(2, 2, 5, 7)];
const firstRowBarred = tensorOf('bool', [3, 5], [0, 0, 0, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1, 1, 1]);

test.each<Row>([
  ['Attention', {}, heads],
  ['Attention', { is_causal: 1, scale: 0.3 }, heads],
  ['Attention', {}, [...heads, firstRowBarred]],
  [
    'Attention',
    { is_causal: 1 },
    [heads[0], t(2, 2, 3, 6), t(2, 2, 3, 7), t(3, 5), t(2, 2, 2, 6), t(2, 2, 2, 7)],
    'ykv',
  ],
  ['Attention', { q_num_heads: 4, kv_num_heads: 2 }, [t(2, 3, 8), t(2, 5, 4), t(2, 5, 6)]],
  ['Attention', {}, [...heads, _, _, _, tensorOf('int64', [2], [4, 2])]],
  ['Attention', { is_causal: 1 }, [...heads, _, _, _, tensorOf('int64', [2], [4, 5])]],
  ...[0, 1, 2, 3].map((mode): Row => [
    'Attention',
    { softcap: float(1.5), qk_matmul_output_mode: mode },
    [...heads, t(2, 1, 3, 5)],
    'y--s',
  ]),
  ['RotaryEmbedding', {}, [t(2, 2, 3, 8), t(9, 4), t(9, 4), ids('int64', 9, 2, 3)]],
  ['RotaryEmbedding', { interleaved: 1, num_heads: 2 }, [t(2, 3, 8), t(2, 3, 2), t(2, 3, 2)]],
  ['RotaryEmbedding', { rotary_embedding_dim: 4 }, [t(2, 2, 3, 8), t(2, 3, 2), t(2, 3, 2)]],
  ['GridSample', { mode: 'cubic' }, [t(2, 2, 4, 5), t(2, 3, 3, 2)]],
  ...['zeros', 'border', 'reflection'].map((padding_mode, i): Row => [
    'GridSample',
    { padding_mode, align_corners: i % 2 },
    [t(2, 2, 3, 4, 5), t(2, 2, 3, 2, 3)],
  ]),
])('opset 24 %s %j', (...row) => expectSameResults(24, row));

test.each([
  [0, [2, 1, 3, 4]],
  [1, [2, 1, 2, 3, 4]],
])('AffineGrid with align_corners %i and size %j', async (align_corners, size) => {
  const [model, feeds] = single(20, [
    'AffineGrid',
    { align_corners },
    [t(2, size.length - 2, size.length - 1), tensorOf('int64', [size.length], size)],
  ]);
  const expected = await runOnStock(writeModel(model), feeds);
  expectAllClose(await runOnStock(writeModel(upgradeOpset(model)), feeds), expected);
});

const projection = [t(2, 3, 4), t(4, 12), t(12)];

test.each<Row>([
  ['Attention', { num_heads: 2, unidirectional: 1 }, projection],
  ['Attention', { num_heads: 2 }, [...projection, tensorOf('int32', [2], [2, 3])]],
  [
    'Attention',
    { num_heads: 2, qkv_hidden_sizes: [2, 2, 8] },
    [...projection, tensorOf('int32', [2, 3], [1, 0, 1, 1, 1, 0]), _, t(2, 2, 3, 3)],
  ],
  ['MultiHeadAttention', { num_heads: 2 }, [t(2, 3, 4), t(2, 5, 4), t(2, 5, 6), t(14)]],
  ['BiasGelu', {}, [t(2, 3), t(3)]],
  ['FastGelu', {}, [t(2, 3), t(3)]],
  ['Gelu', {}, [t(2, 3)]],
  ['QuickGelu', {}, [t(2, 3)]],
  [
    'FusedConv',
    { activation: 'Clip', activation_params: floats(-1, 2) },
    [t(1, 2, 4, 4), t(3, 2, 2, 2), t(3)],
  ],
  [
    'FusedConv',
    { activation: 'HardSigmoid', activation_params: floats(0.3, 0.4) },
    [t(1, 2, 4, 4), t(3, 2, 2, 2), t(3), t(1, 3, 3, 3)],
  ],
  [
    'FusedGemm',
    { activation: 'LeakyRelu', activation_alpha: float(0.2), transB: 1 },
    [t(2, 3), t(4, 3), t(4)],
  ],
  ['FusedMatMul', { transA: 1, alpha: 0.5 }, [t(2, 3, 4), t(3, 5)]],
  ['FusedMatMul', { transBatchA: 1, transBatchB: 1, transB: 1 }, [t(3, 2, 4), t(5, 2, 4)]],
  ['SkipLayerNormalization', {}, [t(2, 3, 4), t(2, 3, 4), t(4), t(4), t(4)], 'y--s'],
  ['SkipSimplifiedLayerNormalization', { epsilon: 0.1 }, [t(2, 3, 4), t(2, 3, 4), t(4)]],
  [
    'EmbedLayerNormalization',
    {},
    [
      ids('int32', 6, 2, 3),
      ids('int32', 2, 2, 3),
      t(6, 4),
      t(5, 4),
      t(2, 4),
      t(4),
      t(4),
      tensorOf('int32', [2, 3], [1, 1, 0, 1, 0, 0]),
    ],
    'yn',
  ],
])("onnxruntime's %s %j", (...[key, ...rest]) =>
  expectSameResults(17, [`com.microsoft::${key}`, ...rest] as Row),
);

test("onnxruntime's SimplifiedLayerNormalization", () =>
  expectSameResults(17, ['SimplifiedLayerNormalization', { axis: 1 }, [t(2, 3, 4), t(3, 4)]]));

test('a recurrent layer with the batch first gives the transposes of one with time first', async () => {
  // With one sample and one direction, only the shapes differ.
  const weights = [t(1, 6, 4), t(1, 6, 2)];
  const x = t(3, 1, 4);
  const [[plain, feeds], [batchFirst]] = [x.dims, [1, 3, 4]].map((dims, layout) =>
    single(14, ['GRU', { hidden_size: 2, layout }, [{ ...x, dims }, ...weights]]),
  );
  const { y } = await runOnStock(writeModel(plain), feeds);
  const results = await runOnStock(writeModel(upgradeOpset(batchFirst)), {
    ...feeds,
    x0: { ...x, dims: [1, 3, 4] },
  });
  expectClose(results.y, { ...y, dims: [1, 3, 1, 2] });
});

test('a layout for one processor is refused with the way out', () => {
  const [model] = single(17, ['com.microsoft.nchwc::Conv', {}, [t(1, 8, 2, 2), t(8, 8, 1, 1)]]);
  expect(() => upgradeOpset(model)).toThrow("graphOptimizationLevel 'extended'");
});

test.each(['opset-8', 'opset-25', 'attention-masked-row', 'lstm'])(
  '%s has the same gradient after we saved it optimized',
  async (name) => {
    const folder = mkdtempSync(join(tmpdir(), 'optimized-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const { graph, read, inputs } = loadCase(`ordinary/${name}`);
    const optimizedModelFilePath = join(folder, 'model.onnx');
    await runOnce(
      createSession(read(graph), { optimizedModelFilePath, graphOptimizationLevel: 'extended' }),
      inputs,
    );
    const gradient = (bytes: Uint8Array) =>
      runOnStock(differentiate(bytes, { loss: 'loss', wrt: 'x' }), inputs);
    expectAllClose(await gradient(readFileSync(optimizedModelFilePath)), await gradient(read(graph)));
  },
);
