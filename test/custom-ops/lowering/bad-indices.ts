// Models that read `x` at the places in `at`, with a list that is in range and some that are not.
import { convert } from '../../../converters/convert.js';
import { DragonGraph } from '../../../converters/dragon-graph/dragon-graph.js';
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { modelOf } from '../../../graph/edit.js';
import type { Value } from '../../../graph/model.js';
import { writeModel } from '../../../graph/onnx/write.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import type { Tensors } from '../../support/cases.js';
import { Random } from '../../support/random.js';

export interface IndexCase {
  name: string;
  model: Uint8Array;
  good: Tensors;
  bad: Tensors[];
}

const x = new Random(0).tensor([3, 3]);

function feeds(type: DataType, good: number, bad: number[]): Pick<IndexCase, 'good' | 'bad'> {
  const withLast = (last: number) => ({ x, at: tensorOf(type, [3], [0, 2, last]) });
  return { good: withLast(good), bad: bad.map(withLast) };
}

function standard(
  type: DataType,
  build: (g: GraphBuilder, x: Value, at: Value) => Value,
  opset = 18,
): Uint8Array {
  const g = builderFor();
  g.output(
    build(g, g.input('x', { type: 'float32', dims: ['N', 'C'] }), g.input('at', { type, dims: ['N'] })),
    'y',
  );
  return writeModel({ ...modelOf(g.graph), opsets: new Map([['', opset]]) });
}

function dragonLoss(type: DataType): Uint8Array {
  const graph = new DragonGraph('loss', { phase: 'train' });
  const inputs = [
    graph.input('x', { type: 'float32', dims: ['N', 3] }),
    graph.input('at', { type, dims: ['N'] }),
  ] as const;
  graph.loss(graph.sparseSoftmaxCrossEntropy([...inputs], { name: 'y', ignoreLabels: [255] }));
  return convert(graph).model;
}

const onnxLoss = (opType: string, opset?: number) =>
  standard('int64', (g, x, at) => g.op(opType, [x, at], { ignore_index: -100 }), opset);
const column = (g: GraphBuilder, at: Value) => g.unsqueeze(at, [1]);

export const INDEX_CASES: IndexCase[] = [
  {
    name: "Dragon's loss on int64",
    model: dragonLoss('int64'),
    ...feeds('int64', 255, [3, -1, 2 ** 32 + 1]),
  },
  { name: "Dragon's loss on float32", model: dragonLoss('float32'), ...feeds('float32', 2.5, [3, -1, NaN]) },
  {
    name: "Dragon's loss, differentiated",
    model: differentiate(dragonLoss('int32'), { wrt: 'x' }),
    ...feeds('int32', 1, [3, -1]),
  },
  {
    name: 'SoftmaxCrossEntropyLoss',
    model: onnxLoss('SoftmaxCrossEntropyLoss'),
    ...feeds('int64', -100, [3, -1, 2 ** 32]),
  },
  {
    name: 'SoftmaxCrossEntropyLoss of opset 13',
    model: onnxLoss('SoftmaxCrossEntropyLoss', 13),
    ...feeds('int64', 1, [3]),
  },
  {
    name: 'NegativeLogLikelihoodLoss',
    model: onnxLoss('NegativeLogLikelihoodLoss'),
    ...feeds('int64', -100, [3, -1]),
  },
  {
    name: 'a loss on computed labels',
    model: standard('float32', (g, x, at) =>
      g.op('SoftmaxCrossEntropyLoss', [x, g.cast(g.abs(at), 'int32')]),
    ),
    ...feeds('float32', -2, [-3]),
  },
  {
    name: 'Gather',
    model: standard('int64', (g, x, at) => g.gather(x, at, 1)),
    ...feeds('int64', -3, [3, -4]),
  },
  {
    name: 'Gather by floats',
    model: standard('float32', (g, x, at) => g.gather(x, g.cast(at, 'int32'))),
    ...feeds('float32', -3.5, [3, -4, NaN]),
  },
  {
    name: 'ScatterElements',
    model: standard('int32', (g, x, at) =>
      g.op('ScatterElements', [x, column(g, at), g.sum(x, [1], true)], { axis: 1 }),
    ),
    ...feeds('int32', -1, [3]),
  },
  {
    name: 'GatherND',
    model: standard('int64', (g, x, at) => g.op('GatherND', [x, column(g, at)])),
    ...feeds('int64', -1, [3, -4]),
  },
  {
    name: 'ScatterND',
    model: standard('int64', (g, x, at) => g.op('ScatterND', [x, column(g, at), g.neg(x)])),
    ...feeds('int64', 1, [3]),
  },
];

export const ROI_ALIGN_CASE: IndexCase = {
  name: 'RoiAlign',
  model: standard('int64', (g, x, at) =>
    g.op('RoiAlign', [g.unsqueeze(x, [1, 2]), g.filled([3, 4], 0.5), at], { sampling_ratio: 1 }),
  ),
  ...feeds('int64', 1, [3, -1]),
};
