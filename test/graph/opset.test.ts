import { describe, expect, test } from 'vitest';
import { toAttributes, type AttributeInputs } from '../../graph/attributes.js';
import { emptyGraph, modelOf } from '../../graph/edit.js';
import type { LocalFunction, Model, Node } from '../../graph/model.js';
import { writeModel } from '../../graph/onnx/write.js';
import { inlineFunctions } from '../../graph/opset/inline.js';
import { upgradeOpset } from '../../graph/opset/upgrade.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { TypedGraph } from '../../graph/typed-graph.js';
import { expectClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { runOnStock } from '../support/run.js';

const random = new Random(9);
const x = random.tensor([2, 4, 3, 5]);
const floats = (...values: number[]) => tensorOf('float32', [values.length], values);
const ints = (...values: number[]) => tensorOf('int64', [values.length], values);
const float = (value: number) => ({ kind: 'float', value }) as const;
const channels = floats(1, 2, 3, 4);

function node(
  opType: string,
  inputs: string[],
  outputs: string[],
  attributes: AttributeInputs = {},
  domain = '',
): Node {
  return { name: '', opType, domain, inputs, outputs, attributes: toAttributes(attributes) };
}

function modelWith(version: number, nodes: Node[], constants: Record<string, TensorData> = {}): Model {
  const graph = {
    ...emptyGraph(),
    nodes,
    inputs: [{ name: 'x', type: x.type, dims: x.dims }],
    outputs: [{ name: 'y', type: x.type }],
    initializers: new Map(Object.entries(constants)),
  };
  return { ...modelOf(graph), opsets: new Map([['', version]]), irVersion: version > 18 ? 10 : 8 };
}

/** onnxruntime runs the original too, so it is the judge. */
async function expectSameResult(model: Model, change: (model: Model) => Model): Promise<void> {
  const before = await runOnStock(writeModel(model), { x });
  expectClose((await runOnStock(writeModel(change(model)), { x })).y, before.y);
  expect(model.opsets).toEqual(new Map([['', 18]]));
}

type Row = [
  version: number,
  opType: string,
  attributes: AttributeInputs,
  constants?: TensorData[],
  outputs?: number,
];

describe('a node keeps its meaning', () => {
  test.each<Row>([
    [7, 'Upsample', { scales: { kind: 'floats', value: [1, 1, 2, 3] } }],
    [7, 'BatchNormalization', { spatial: 1 }, [channels, channels, channels, channels]],
    [
      8,
      'BatchNormalization',
      { spatial: 0 },
      [0, 1, 2, 3].map(() => random.tensor([4, 3, 5], 'float32', () => random.uniform(1, 2))),
    ],
    [9, 'Slice', { starts: [1, -3], ends: [3, 99], axes: [1, 3] }],
    [9, 'TopK', { k: 2 }, [], 2],
    [9, 'Upsample', { mode: 'linear' }, [floats(1, 1, 2, 1.5)]],
    [10, 'Resize', {}, [floats(1, 1, 1.7, 2)]],
    [10, 'Resize', {}, [floats(1, 1, 0.7, 0.7)]],
    [11, 'Resize', { mode: 'linear' }, [floats(), floats(), ints(2, 4, 5, 4)]],
    [
      10,
      'Scatter',
      { axis: 1 },
      [tensorOf('int64', [1, 1, 1, 1], [2]), tensorOf('float32', [1, 1, 1, 1], [7])],
    ],
    [10, 'Clip', { max: float(0.5) }],
    [10, 'Pad', { pads: [0, 0, 1, 2, 0, 1, 0, 0], value: float(3) }],
    [10, 'Dropout', { ratio: float(0.3) }, [], 2],
    [11, 'Softmax', {}],
    [12, 'LogSoftmax', { axis: 3 }],
    [12, 'Unsqueeze', { axes: [1] }],
    [12, 'ReduceSum', { axes: [1, 2], keepdims: 0 }],
    [17, 'ReduceMean', { axes: [-1] }],
    [17, 'ReduceMax', {}],
    [11, 'Split', { axis: 1, split: [3, 1] }, [], 2],
    [13, 'Split', { axis: 1 }, [], 2],
    [12, 'BatchNormalization', {}, [channels, channels, channels, channels], 5],
    [10, 'RoiAlign', { output_height: 2 }, [tensorOf('float32', [1, 4], [0.5, 0, 3, 2]), ints(1)]],
    [12, 'MaxPool', { kernel_shape: [2, 2], strides: [2, 3], pads: [1, 0, 1, 0], ceil_mode: 1 }],
    [
      19,
      'AveragePool',
      { kernel_shape: [2, 2], strides: [2, 2], dilations: [1, 1], ceil_mode: 1, count_include_pad: 1 },
    ],
    [19, 'Cast', { to: 1, saturate: 1 }],
    [19, 'Pad', { mode: 'wrap' }, [ints(0, 0, 1, 2, 0, 1, 0, 3)]],
    [20, 'Gelu', {}],
    [20, 'Gelu', { approximate: 'tanh' }],
    [21, 'GroupNormalization', { num_groups: 2 }, [channels, channels]],
    [23, 'RMSNormalization', {}, [floats(1, 2, 3, 4, 5)]],
    [24, 'Swish', { alpha: 2 }],
  ])('opset %i %s %j', async (version, opType, attributes, constants = [], count = 1) => {
    const named = Object.fromEntries(constants.map((tensor, i) => [`c${i}`, tensor]));
    const outputs = ['y', 'b', 'c', 'd', 'e'].slice(0, count);
    await expectSameResult(
      modelWith(version, [node(opType, ['x', ...Object.keys(named)], outputs, attributes)], named),
      upgradeOpset,
    );
  });

  test("PyTorch's reordering of pads becomes a constant", async () => {
    const nodes = [
      node('Reshape', ['list', 'byPairs'], ['pairs']),
      node('Slice', ['pairs', 'last', 'past', 'rows', 'last'], ['reversed']),
      node('Transpose', ['reversed'], ['columns'], { perm: [1, 0] }),
      node('Reshape', ['columns', 'last'], ['pads']),
      node('Pad', ['x', 'pads'], ['y']),
    ];
    const constants = {
      list: ints(1, 2, 3, 0, 0, 4, 0, 0),
      byPairs: ints(-1, 2),
      last: ints(-1),
      past: ints(-99),
      rows: ints(0),
    };
    const model = modelWith(13, nodes, constants);
    await expectSameResult(model, upgradeOpset);
    expect(new TypedGraph(model.graph).value('y').dims).toEqual([2, 8, 6, 8]);
  });

  test('inside a subgraph', async () => {
    const branch = (name: string) =>
      ({
        kind: 'graph',
        value: {
          ...emptyGraph(name),
          nodes: [node('Softmax', ['x'], [name])],
          outputs: [{ name, type: x.type }],
        },
      }) as const;
    const choice = node('If', ['flag'], ['y'], { then_branch: branch('yes'), else_branch: branch('no') });
    await expectSameResult(modelWith(11, [choice], { flag: tensorOf('bool', [], [1]) }), upgradeOpset);
  });
});

test.each([
  [6, 'Relu', 'The model has opset 6, and only 7 to 26 are supported'],
  [99, 'Relu', 'The model has opset 99'],
  [22, 'DeformConv', "'DeformConv' node 'y', as opset 22 defines it, has no form in opset 18"],
])('opset %i %s is refused', (version, opType, message) => {
  expect(() => upgradeOpset(modelWith(version, [node(opType, ['x'], ['y'])]))).toThrow(message);
});

describe('local functions', () => {
  const slope = { kind: 'reference', value: 'slope', to: 'float' } as const;
  const call = (name: string, from: string, to: string, attributes?: AttributeInputs) =>
    node(name, [from], [to], attributes, 'mine');

  function withFunctions(nodes: Node[], bodies: Record<string, Node[]>): Model {
    const model = modelWith(15, nodes);
    model.opsets.set('mine', 1);
    const signature = {
      domain: 'mine',
      inputs: ['in'],
      outputs: ['out'],
      attributes: ['slope'],
      opsets: model.opsets,
    };
    model.functions = Object.entries(bodies).map(([name, nodes]): LocalFunction => ({
      ...signature,
      name,
      nodes,
    }));
    return model;
  }

  test('are inlined, with their attributes, at any depth', async () => {
    const model = withFunctions(
      [call('Twice', 'x', 'half', { slope: float(0.5) }), call('Leak', 'half', 'y')],
      {
        Leak: [node('LeakyRelu', ['in'], ['x'], { alpha: slope }), node('Neg', ['x'], ['out'])],
        Twice: [call('Leak', 'in', 'x', { slope }), call('Leak', 'x', 'out', { slope })],
      },
    );
    await expectSameResult(model, () => upgradeOpset(inlineFunctions(model, () => false)));
    expect(model.functions).toEqual([]);
  });

  test('may not call themselves', () => {
    const model = withFunctions([call('Again', 'x', 'y')], { Again: [call('Again', 'in', 'out')] });
    expect(() => inlineFunctions(model, () => false)).toThrow("Function 'Again' calls itself");
  });
});
