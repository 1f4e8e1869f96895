// What a gradient costs beside its forward operator, at two sizes. A ratio that grows shows a rule that does not scale.
import { Command } from 'commander';
import { createSession, Tensor } from '../custom-ops/node/index.js';
import type { AttributeInputs } from '../graph/attributes.js';
import { GraphBuilder } from '../graph/builder.js';
import { modelOf } from '../graph/edit.js';
import type { Value } from '../graph/model.js';
import { writeModel } from '../graph/onnx/write.js';
import { range } from '../graph/shapes/dims.js';
import { table } from '../graph/table.js';
import { elementCount, tensorOf } from '../graph/tensor/tensor.js';
import { differentiate } from '../training/autodiff/differentiate.js';
import { median } from './harness/median.js';

const RUNS = 5;

interface Workload {
  sizes: readonly number[];
  dims: (size: number) => number[];
  build: (g: GraphBuilder, x: Value, size: number) => Value;
}

/** Evenly spread over [0, 1), and the same in every run. */
function scattered(i: number): number {
  return (i * i * Math.SQRT2) % 1;
}

function resize(scales: readonly number[]): Workload['build'] {
  return (g, x) => g.op('Resize', [x, undefined, g.vector(scales)], { mode: 'linear' });
}

function roiAlign(count: (size: number) => number): Workload['build'] {
  return (g, x, size) => {
    const [height, width] = x.dims!.slice(2) as number[];
    const boxes = range(0, count(size)).flatMap((i) => {
      const [left, top] = [scattered(3 * i) * (width - 28), scattered(3 * i + 1) * (height - 28)];
      const side = 7 + 21 * scattered(3 * i + 2);
      return [left, top, left + side, top + side];
    });
    const images = g.ints(range(0, count(size)).map((i) => i % 2));
    const attributes: AttributeInputs = { output_height: 7, output_width: 7, sampling_ratio: 2 };
    return g.op(
      'RoiAlign',
      [x, g.constant(tensorOf('float32', [count(size), 4], boxes)), images],
      attributes,
    );
  };
}

const WORKLOADS: Readonly<Record<string, Workload>> = {
  'Resize 1-D, by length': { sizes: [4000, 16_000], dims: (size) => [4, 16, size], build: resize([1, 1, 2]) },
  'Resize 2-D, by side': {
    sizes: [64, 128],
    dims: (size) => [4, 64, size, size],
    build: resize([1, 1, 2, 2]),
  },
  'MaxPool 1-D, by window': {
    sizes: [256, 1024],
    dims: () => [8, 64, 4096],
    build: (g, x, size) => g.op('MaxPool', [x], { kernel_shape: [size], strides: [size] }),
  },
  'RoiAlign, by regions': {
    sizes: [128, 512],
    dims: () => [2, 256, 50, 76],
    build: roiAlign((size) => size),
  },
  'RoiAlign of 512, by side': {
    sizes: [100, 200],
    dims: (size) => [2, 256, size, size],
    build: roiAlign(() => 512),
  },
  'LSTM, by steps': {
    sizes: [50, 200],
    dims: (size) => [size, 32, 128],
    build: (g, x) =>
      g.op('LSTM', [x, ...[0, 1].map(() => g.filled([1, 512, 128], 0.01))], { hidden_size: 128 }),
  },
};

/** Processor time on one thread, which other work on the machine disturbs least. */
async function milliseconds(model: Uint8Array, shapes: Record<string, readonly number[]>): Promise<number> {
  const session = await createSession(model, { intraOpNumThreads: 1 });
  const feeds = Object.fromEntries(
    session.inputNames.map((name) => {
      const data = new Float32Array(elementCount(shapes[name])).map((_, i) => scattered(i % 9973));
      return [name, new Tensor(data, shapes[name])];
    }),
  );
  const times: number[] = [];
  while (times.length <= RUNS) {
    const start = process.cpuUsage();
    await session.run(feeds);
    const { user, system } = process.cpuUsage(start);
    times.push((user + system) / 1000);
  }
  await session.release();
  return median(times.slice(1));
}

async function main(filter: string = ''): Promise<void> {
  const rows = [['operator', 'size', 'forward ms', 'with gradient ms', 'ratio']];
  for (const [name, { sizes, dims, build }] of Object.entries(WORKLOADS)) {
    for (const size of name.includes(filter) ? sizes : []) {
      const g = new GraphBuilder();
      const y = g.output(build(g, g.input('x', { type: 'float32', dims: dims(size) }), size), 'y');
      const model = writeModel(modelOf(g.graph));
      const shapes = { x: dims(size), y_grad: y.dims as number[] };
      const forward = await milliseconds(model, shapes);
      const both = await milliseconds(differentiate(model, { wrt: 'x' }), shapes);
      rows.push([name, String(size), ...[forward, both, both / forward].map((figure) => figure.toFixed(1))]);
    }
  }
  console.log(table(rows).join('\n'));
}

await new Command('bench/gradient-cost.ts')
  .argument('[filter]', 'a part of the names of the operators to time')
  .action((filter?: string) => main(filter))
  .parseAsync();
