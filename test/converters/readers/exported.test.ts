import { describe, expect, it } from 'vitest';
import { convert, type ConvertOptions } from '../../../converters/convert.js';
import { toAttributes, type AttributeInputs } from '../../../graph/attributes.js';
import { emptyGraph, modelOf } from '../../../graph/edit.js';
import type { Node } from '../../../graph/model.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { loadCase, type Tensors } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { runOnStock } from '../../support/run.js';
import { expectRefusal } from './support.js';

// These files are built here, node for node as the two exporters' sources would write them.

const floats = (dims: number[], ...values: number[]) => tensorOf('float32', dims, values);
const x = floats([1, 2, 2, 2], 1, -2, 3, 4, -1, 2, 0, 6);
const mapped = (f: (value: number, index: number) => number) => floats([1, 2, 2, 2], ...toNumbers(x).map(f));

function node(opType: string, inputs: string[], attributes: AttributeInputs = {}, outputs = ['y']): Node {
  return { name: outputs[0], opType, domain: '', inputs, outputs, attributes: toAttributes(attributes) };
}

const aten = (op_type: string, inputs: string[], attributes?: AttributeInputs, outputs?: string[]) =>
  node('ATen', inputs, { op_type, ...attributes }, outputs);

interface Release {
  name: string;
  opset: number;
}

const early: Release = { name: 'Graph', opset: 9 };
const late = (opset: number): Release => ({ name: 'onnx-model', opset });

function exported({ name, opset }: Release, nodes: Node[], weights: Tensors = {}) {
  const graph = {
    ...emptyGraph(name),
    nodes,
    inputs: Object.entries({ x, ...weights }).map(([name, { type, dims }]) => ({ name, type, dims })),
    outputs: [{ name: 'y', type: 'float32' as const }],
    initializers: new Map(Object.entries(weights)),
  };
  return writeModel({ ...modelOf(graph), opsets: new Map([['', opset]]), producer: 'onnx-dragon' });
}

async function run(file: Uint8Array, options?: ConvertOptions) {
  const { model, report } = convert(file, options);
  return { ...(await runOnStock(model, { x })), warnings: report.warnings.join('\n') } as Tensors & {
    warnings: string;
  };
}

type Row = [string, Release, Node[], Tensors, TensorData];

async function expectResult(...[, release, nodes, weights, expected]: Row) {
  expectClose((await run(exported(release, nodes, weights))).y, expected);
}

const w = floats([2], 2, 3);
const rois = floats([1, 5], 0, 0, 0, 1, 1);
const widen = floats([4], 1, 1, 0.5, 2);
const means = floats([1, 2, 1, 1], 1.5, 1.75);
const listOf = (...value: number[]) => ({ kind: 'floats', value }) as const;

describe('ATen nodes and bare names', () => {
  it.each<Row>([
    [
      'Affine',
      early,
      [aten('Affine', ['x', 'w'], { axis: 3, num_axes: 1 })],
      { w },
      mapped((v, i) => v * [2, 3][i % 2]),
    ],
    [
      'ROIAlign',
      early,
      [aten('ROIAlign', ['x', 'rois'], { pool_h: 1, pool_w: 1, spatial_scale: 1, sampling_ratio: 2 })],
      { rois },
      means,
    ],
    [
      'Crop',
      early,
      [aten('Crop', ['x'], { starts: [0, 1, 1], sizes: [-1, 1, 1] })],
      {},
      floats([1, 1, 1, 2], 0, 6),
    ],
    [
      'ImageData',
      early,
      [aten('ImageData', ['x'], { mean_values: listOf(1, 2), dtype: 'float32', data_format: 'NHWC' })],
      {},
      mapped((v, i) => v - [1, 2][i % 2]),
    ],
    ['Matmul', early, [node('Matmul', ['x', 'x'])], {}, floats([1, 2, 2, 2], -5, -10, 15, 10, 1, 10, 0, 36)],
    ['PRelu', early, [node('PRelu', ['x', 'w'])], { w }, mapped((v, i) => (v < 0 ? v * [2, 3][i >> 2] : v))],
    ['Silu', late(11), [node('Silu', ['x'])], {}, mapped((v) => v / (1 + Math.exp(-v)))],
    ['HardSwish', late(9), [node('HardSwish', ['x'])], {}, mapped((v) => (v * Math.min(v + 3, 6)) / 6)],
  ])('%s', expectResult);

  it('warns where defaults are assumed', async () => {
    const { y, warnings } = await run(exported(early, [node('Reduce', ['x'])]));
    expectClose(y, floats([], 13));
    expect(warnings).toMatch(/Reduce 'y'.*defaults are assumed for .*axes/);
    expect((await run(exported(late(11), [node('Silu', ['x'])]))).warnings).toBe('');
  });

  it('finds the channels of a group norm from its scale', async () => {
    const weights = {
      scale: floats([4], 1, 1, 1, 1),
      bias: floats([4], 0, 0, 0, 0),
      shape: tensorOf('int64', [3], [1, 2, 4]),
    };
    const nodes = [
      node('Reshape', ['x', 'shape'], {}, ['h']),
      aten('GroupNorm', ['h', 'scale', 'bias'], { group: 4 }),
    ];
    expectClose(
      (await run(exported(late(11), nodes, weights))).y,
      floats([1, 2, 4], 1, -1, 1, -1, -1, 1, -1, 1),
    );
  });

  it('lists all that cannot be lowered, unless the outputs do not need it', async () => {
    const file = exported(early, [
      node('Relu', ['x'], {}, ['h']),
      aten('PythonPlugin', ['h'], {}, ['boxes']),
      aten('DeformConv2d', ['boxes'], {}, ['y']),
    ]);
    expectRefusal(() => convert(file), /PythonPlugin 'boxes': unsupported[^]*DeformConv2d 'y': unsupported/);
    expectClose(
      (await run(file, { outputs: ['h'] })).h,
      mapped((v) => Math.max(v, 0)),
    );
  });
});

describe("standard nodes that mean Dragon's operator", () => {
  const other = (index: number) => toNumbers(x)[index ^ 4];
  const ones = floats([1, 2, 1, 2], 1, 1, 1, 1);
  const row = floats([1, 8], ...toNumbers(x));
  const window = { kernel_shape: [1, 2], strides: [2, 1], pads: [0, 0, 0, 0] };

  it.each<Row>([
    [
      'Softmax over one axis',
      early,
      [node('Softmax', ['x'], { axis: 1 })],
      {},
      mapped((v, i) => 1 / (1 + Math.exp(other(i) - v))),
    ],
    [
      'Gemm of an image',
      early,
      [node('Gemm', ['x', 'row'], { alpha: 1, beta: 1, transB: 1 })],
      { row },
      floats([1, 1], 71),
    ],
    [
      'Gemm without transB',
      late(11),
      [node('Flatten', ['x'], { axis: 1 }, ['h']), node('Gemm', ['h', 'row'])],
      { row },
      floats([1, 1], 71),
    ],
    ['Flatten', late(11), [node('Flatten', ['x'], { axis: 2 })], {}, { ...x, dims: [1, 2, 4] }],
    [
      'SAME_UPPER',
      early,
      [node('Conv', ['x', 'ones'], { ...window, auto_pad: 'SAME_UPPER' })],
      { ones },
      floats([1, 1, 1, 2], 0, 0),
    ],
    [
      'SAME',
      late(11),
      [
        node('Conv', ['x', 'row'], {
          kernel_shape: [2, 2],
          pads: [0, 0, 0, 0],
          strides: [2, 2],
          auto_pad: 'SAME',
        }),
      ],
      { row: { ...x } },
      floats([1, 1, 1, 1], 71),
    ],
    [
      'an average with padding',
      late(9),
      [
        node('AveragePool', ['x'], {
          kernel_shape: [3, 3],
          strides: [2, 2],
          pads: [1, 1, 1, 1],
          ceil_mode: 0,
        }),
      ],
      {},
      floats([1, 2, 1, 1], 6 / 9, 7 / 9),
    ],
    [
      'bilinear Upsample',
      early,
      [node('Upsample', ['x', 'widen'], { mode: 'bilinear' })],
      { widen },
      floats([1, 2, 1, 4], 1, -0.5, -2, -2, -1, 0.5, 2, 2),
    ],
    [
      'nearest Resize',
      late(11),
      [
        node('Resize', ['x', 'roi', 'widen'], {
          mode: 'nearest',
          nearest_mode: 'floor',
          coordinate_transformation_mode: 'half_pixel',
        }),
      ],
      { widen, roi: floats([8], 0, 0, 0, 0, 1, 1, 1, 1) },
      floats([1, 2, 1, 4], 1, 1, -2, -2, -1, -1, 2, 2),
    ],
    [
      'RoiAlign with five columns',
      late(11),
      [
        node('RoiAlign', ['x', 'rois', 'batch'], {
          output_height: 1,
          output_width: 1,
          spatial_scale: 1,
          sampling_ratio: 0,
        }),
      ],
      { rois, batch: tensorOf('int64', [1], [0]) },
      means,
    ],
    [
      'Split without its axis',
      late(13),
      [node('Flatten', ['x'], { axis: 1 }, ['h']), node('Split', ['h'], { split: [6, 2] }, ['rest', 'y'])],
      {},
      floats([1, 2], 0, 6),
    ],
    [
      'axes as an attribute',
      late(13),
      [node('ReduceSum', ['x'], { axes: [2, 3], keepdims: 0 })],
      {},
      floats([1, 2], 6, 7),
    ],
    [
      'ratio as an attribute',
      late(13),
      [node('Dropout', ['x'], { ratio: { kind: 'float', value: 0.5 } })],
      {},
      x,
    ],
    [
      'a float64 pad value',
      late(11),
      [node('Flatten', ['x'], { axis: 0 }, ['h']), node('Pad', ['h', 'pads', 'value'], { mode: 'constant' })],
      { pads: tensorOf('int64', [2], [1, 0]), value: tensorOf('float64', [], [9]) },
      floats([9], 9, ...toNumbers(x)),
    ],
    [
      'an output written twice',
      early,
      [node('Neg', ['x']), node('Relu', ['y'], {}, ['y/Version_1'])],
      {},
      mapped((v) => Math.max(-v, 0)),
    ],
  ])('%s', expectResult);
});

it("leaves the meaning of other exporters' files alone", async () => {
  const graph = { ...emptyGraph(), nodes: [node('Flatten', ['x'], { axis: 3 })] };
  graph.inputs = [{ name: 'x', type: 'float32', dims: x.dims }];
  graph.outputs = [{ name: 'y', type: 'float32' }];
  const { y, warnings } = await run(writeModel({ ...modelOf(graph), producer: 'pytorch' }));
  expect(y.dims).toEqual([4, 2]);
  expect(warnings).toMatch(/no operator of Dragon's/);
});

it('converts its own output again', async () => {
  const recorded = loadCase('exported/group-norm-aten');
  const { model } = convert(convert(recorded.read(recorded.graph)).model);
  expectClose((await runOnStock(model, recorded.inputs)).y, recorded.outputs.y);
});

it('takes other input sizes than those of the export', async () => {
  const recorded = loadCase('exported/group-norm-aten');
  const twice = (tensor: TensorData) => floats([4, 4, 4, 5], ...toNumbers(tensor), ...toNumbers(tensor));
  const { model } = convert(recorded.read(recorded.graph), { inputs: { x: { dims: ['N', 4, 'H', 'W'] } } });
  expectClose((await runOnStock(model, { x: twice(recorded.inputs.x) })).y, twice(recorded.outputs.y));
});
