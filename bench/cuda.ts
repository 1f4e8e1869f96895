// Counts what a step on CUDA does with our step ops and without them. Nothing is run, so it needs no GPU.
import { Command } from 'commander';
import { builderFor } from '../custom-ops/definitions/index.js';
import { NO_STEP_OPS } from '../custom-ops/definitions/step/index.js';
import { readWholeModel } from '../custom-ops/node/model-source.js';
import { CUDA_STEP_OPS } from '../custom-ops/node/native/cuda.js';
import type { Graph } from '../graph/model.js';
import { isStatic } from '../graph/shapes/dims.js';
import { DATA_TYPES } from '../graph/tensor/data-type.js';
import { elementCount } from '../graph/tensor/tensor.js';
import { readTrainableModel } from '../training/prepare/read-trainable.js';
import { ALONE } from '../training/ranks.js';
import { buildStepGraph } from '../training/step/build.js';
import { agreeOnInitialState } from '../training/trainer/state/initial-state.js';

function count(graph: Graph, batch: number): Record<string, number> {
  const inputs = graph.inputs.map((input) => ({
    ...input,
    dims: input.dims?.map((size, axis) => (axis === 0 && typeof size !== 'number' ? batch : size)),
  }));
  const g = builderFor({ ...graph, inputs, valueInfo: [] });
  const transposed = graph.nodes
    .filter(({ opType }) => opType === 'Transpose')
    .map(({ outputs }) => g.value(outputs[0]));
  const bytes = transposed.map(({ name, type, dims }) => {
    if (!isStatic(dims))
      throw new Error(`The size of ${name} is open. Fix all of the model's sizes but the batch.`);
    return elementCount(dims) * DATA_TYPES[type].array.BYTES_PER_ELEMENT;
  });
  return {
    nodes: graph.nodes.filter(({ opType }) => opType !== 'Constant').length,
    Transposes: transposed.length,
    'MB that they write': Math.round(bytes.reduce((total, size) => total + size, 0) / 1e6),
  };
}

const command = new Command('bench:cuda')
  .argument('<model>', 'a classifier')
  .option('--batch <size>', 'where the model leaves it open', Number, 32)
  .parse();
const sources = { readModel: async () => readTrainableModel(await readWholeModel(command.args[0])) };
const { spec, optimizer } = await agreeOnInitialState(
  sources,
  { loss: { type: 'SparseSoftmaxCrossEntropy' } },
  { peers: ALONE },
);
const rows = Object.entries({ 'standard nodes': NO_STEP_OPS, 'step ops': CUDA_STEP_OPS }).map(
  ([name, stepOps]) => [
    name,
    count(buildStepGraph({ spec, optimizer, ranks: 1, stepOps }).model.graph, command.opts().batch),
  ],
);
console.table(Object.fromEntries(rows));
