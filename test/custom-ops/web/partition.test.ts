import { describe, expect, it } from 'vitest';
import { allReduce } from '../../../custom-ops/definitions/index.js';
import { graphOf, partition } from '../../../custom-ops/web/partition/partition.js';
import { readModel } from '../../../graph/onnx/read.js';
import { huber, modelFrom } from './models.js';

function stagesOf(model: Uint8Array, options = {}) {
  return partition(readModel(model), { hasFloat16: false, hasPeers: false, ...options }).stages;
}

const targetsOf = (model: Uint8Array, options = {}) => stagesOf(model, options).map(({ target }) => target);

describe('cutting a graph at its custom nodes', () => {
  it('lets parallel branches share sessions, whatever their order in the file', () => {
    const model = modelFrom({ x: [4] }, (g, x) => {
      const branches = [g.exp, g.tanh, g.relu].map((unary) => g.sqrt(huber(g, unary(x), x)));
      return { y: g.concat(branches, 0) };
    });
    expect(targetsOf(model)).toEqual(['webgpu', 'kernel', 'webgpu']);
  });

  it('spends no session on constants, copies, or an all-reduce of one rank', () => {
    const model = modelFrom({ x: [4] }, (g, x) => {
      const [mean] = allReduce.call(g, [huber(g, x, g.vector([1, 2, 3, 4]))], {});
      return { y: huber(g, g.op('Identity', [mean]), x) };
    });
    const operatorsOf = (options = {}) =>
      stagesOf(model, options).map((stage) => graphOf(stage).nodes.map(({ opType }) => opType));
    expect(operatorsOf()).toEqual([['SmoothL1Loss', 'SmoothL1Loss']]);
    expect(operatorsOf({ hasPeers: true })).toEqual([['SmoothL1Loss', 'AllReduce', 'SmoothL1Loss']]);
  });

  it('passes neither shapes nor early results between sessions', () => {
    const model = modelFrom({ x: ['N', 6] }, (g, x) => {
      const [shape, mask] = [g.ints([g.dim(x, 0), 2, 3]), g.cast(g.greater(x, 0), 'float32')];
      const folded = g.reshape(x, shape);
      return { y: g.mul(huber(g, folded, folded), g.reshape(mask, shape)) };
    });
    expect(
      graphOf(stagesOf(model)[2])
        .inputs.map(({ name }) => name)
        .sort(),
    ).toEqual(['huber', 'x']);
  });

  it('gives the CPU the types that the device lacks', () => {
    const through = (type: 'float16' | 'float64') =>
      modelFrom({ x: [4] }, (g, x) => ({ y: g.exp(g.cast(g.sqrt(g.cast(x, type)), 'float32')) }));
    expect(targetsOf(through('float16'))).toEqual(['wasm', 'webgpu']);
    expect(targetsOf(through('float16'), { hasFloat16: true })).toEqual(['webgpu']);
    expect(targetsOf(through('float64'), { hasFloat16: true })).toEqual(['wasm', 'webgpu']);
  });

  it('keeps collectives in the order of the file', () => {
    const model = modelFrom({ x: [4] }, (g, x) => ({
      late: allReduce.call(g, [g.exp(x)], {}, { name: 'first' })[0],
      early: allReduce.call(g, [x], {}, { name: 'second' })[0],
    }));
    const kernels = stagesOf(model, { hasPeers: true }).filter(({ target }) => target === 'kernel');
    expect(kernels.flatMap((stage) => graphOf(stage).nodes.map(({ name }) => name))).toEqual([
      'first',
      'second',
    ]);
  });
});
