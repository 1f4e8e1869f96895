// Small models written straight as protocol buffers, since some hold what our own graphs cannot.
import {
  allReduce,
  allReduceStart,
  allReduceWait,
  attachFunctions,
  builderFor,
  smoothL1Loss,
  syncBatchNorm,
  syncBatchNormGrad,
} from '../../../custom-ops/definitions/index.js';
import { modelOf } from '../../../graph/edit.js';
import { ModelProto, type Onnx } from '../../../graph/onnx/proto.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { singleOpModel } from '../../support/single-op.js';
import { modelFrom } from '../web/models.js';

export const FLOAT = 1;
const INT64 = 7;
const BOOL = 9;

export function value(name: string, elemType = FLOAT, dims?: (number | string)[]): Onnx.IValueInfoProto {
  const dim = dims?.map((size) => (typeof size === 'number' ? { dimValue: size } : { dimParam: size }));
  return { name, type: { tensorType: { elemType, shape: dim && { dim } } } };
}

export function rawModel(graph: Onnx.IGraphProto): Uint8Array {
  const model = {
    irVersion: 10,
    opsetImport: [{ domain: '', version: 21 }],
    graph: { name: 'test', ...graph },
  };
  return Uint8Array.from(ModelProto.encode(model).finish());
}

export function unaryModel(opType: string, type = FLOAT): Uint8Array {
  return rawModel({
    input: [value('x', type, ['N'])],
    node: [{ opType, input: ['x'], output: ['y'] }],
    output: [value('y', type, ['N'])],
  });
}

/** Negates `x`, `turns` times: a run as long as one likes. */
export const loopModel = rawModel({
  input: [value('x', FLOAT, ['N']), value('turns', INT64, [])],
  node: [
    {
      opType: 'Loop',
      input: ['turns', '', 'x'],
      output: ['y'],
      attribute: [
        {
          name: 'body',
          type: 5,
          g: {
            name: 'body',
            input: [value('turn', INT64, []), value('go', BOOL, []), value('before')],
            node: [
              { opType: 'Identity', input: ['go'], output: ['go_on'] },
              { opType: 'Neg', input: ['before'], output: ['after'] },
            ],
            output: [value('go_on', BOOL, []), value('after')],
          },
        },
      ],
    },
  ],
  output: [value('y', FLOAT, ['N'])],
});

/** `y = x + w`, with the 256 values of `w` in the file at `location`. */
export function externalModel(location: string): Uint8Array {
  return rawModel({
    input: [value('x', FLOAT, [1])],
    initializer: [
      {
        name: 'w',
        dataType: FLOAT,
        dims: [256],
        dataLocation: 1,
        externalData: [{ key: 'location', value: location }],
      },
    ],
    node: [{ opType: 'Add', input: ['x', 'w'], output: ['y'] }],
    output: [value('y', FLOAT, [256])],
  });
}

const lossInputs = {
  x: tensorOf('float32', [3], [0.5, 3, -2]),
  target: tensorOf('float32', [3], [0, 0, 0]),
  inside: tensorOf('float32', [1], [1]),
  outside: tensorOf('float32', [1], [1]),
};

export const smoothL1 = {
  model: singleOpModel(smoothL1Loss, lossInputs, { beta: 1, reduction: 1 }),
  inputs: lossInputs,
  loss: tensorOf('float32', [], [0.125 + 2.5 + 1.5]),
};

/** One forward and backward pass of SyncBatchNorm, named as in the recorded case. */
export function syncBatchNormModel(ranks: number[] = [], synchronize = true): Uint8Array {
  const g = builderFor();
  const [x, dy] = ['x', 'dy'].map((name) => g.input(name, { type: 'float32', dims: ['N', 'C', 'H', 'W'] }));
  const [gamma, beta, mean, variance] = ['gamma', 'beta', 'mean', 'variance'].map((name) =>
    g.input(name, { type: 'float32', dims: ['C'] }),
  );
  const shared = { axis: 1, synchronize, ranks };
  const attributes = { ...shared, epsilon: 1e-5, momentum: 0.9 };
  const [y, ...rest] = syncBatchNorm.call(g, [x, gamma, beta, mean, variance], attributes, { name: 'norm' });
  const gradients = syncBatchNormGrad.call(g, [dy, x, gamma, rest[2]], shared, { name: 'norm_grad' });
  const names = ['y', 'running_mean', 'running_var', 'dx', 'dgamma', 'dbeta'];
  [y, rest[0], rest[1], ...gradients].forEach((result, i) => g.output(result, names[i]));
  return writeModel(attachFunctions(modelOf(g.graph)));
}

/** One independent AllReduce for each name, in that order: `NAME_mean`. */
export function allReduceModel(names = ['x']): Uint8Array {
  const g = builderFor();
  for (const name of names) {
    const [mean] = allReduce.call(
      g,
      [g.input(name, { type: 'float32', dims: [null] })],
      {},
      { name: `average_${name}` },
    );
    g.output(mean, `${name}_mean`);
  }
  return writeModel(attachFunctions(modelOf(g.graph)));
}

/** The means of `x` and of `-x`, both under way in the background at once. */
export const bucketsModel = modelFrom({ x: ['N'] }, (g, x) => {
  const buckets = [x, g.neg(x)];
  const tickets = buckets.map((values, bucket) => allReduceStart.call(g, [values], { bucket })[0]);
  const [first, second] = buckets.map(
    (values, bucket) => allReduceWait.call(g, [values, tickets[bucket]], { bucket })[0],
  );
  return { first, second };
});
