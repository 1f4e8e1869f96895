import { expect, it } from 'vitest';
import { loadModel } from '../../../custom-ops/web/model-source.js';
import { GraphBuilder } from '../../../graph/builder.js';
import { modelOf } from '../../../graph/edit.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { writeModel } from '../../../graph/onnx/write.js';

const g = new GraphBuilder();
g.output(g.neg(g.initializer('w', tensorOf('float32', [2], [0, 0]))), 'y');
const external = new Map([['w', { location: 'model.data', offset: 4, length: 8 }]]);
const model = writeModel(modelOf(g.graph), { external });

it('reads a model from a URL, with its external data', async () => {
  const url = `data:application/octet-stream;base64,${Buffer.from(model).toString('base64')}`;
  const { graph } = await loadModel(url, [
    { path: './model.data', data: new Blob([Float32Array.of(1, 2, 3)]) },
  ]);
  expect(toNumbers(graph.initializers.get('w')!)).toEqual([2, 3]);
});

it('names external data that was not given', async () => {
  await expect(loadModel(model)).rejects.toThrow(/'model.data'. Give that file in externalData/);
});
