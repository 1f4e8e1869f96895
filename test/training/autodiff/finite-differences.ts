import { InferenceSession } from 'onnxruntime-node';
import { attachFunctions, builderFor } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { modelOf } from '../../../graph/edit.js';
import type { Dim, Value } from '../../../graph/model.js';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { writeModel } from '../../../graph/onnx/write.js';
import type { Tensors } from '../../support/cases.js';
import type { Random } from '../../support/random.js';
import { toFeeds } from '../../support/run.js';

/** A function of `inputs`, each of which is differentiated. */
export interface Example {
  inputs: Tensors;
  build(g: GraphBuilder, values: Record<string, Value>): Value;
}

/** What a model declares of an input's shape. */
export type Declaration = (name: string, dims: readonly number[]) => readonly Dim[] | undefined;

export const fixedSizes: Declaration = (_, dims) => dims;
export const openSizes: Declaration = (name, dims) => dims.map((_, axis) => `${name}${axis}`);
export const unknownRanks: Declaration = () => undefined;

/** A model whose output is `y`. */
export function modelFor(
  { inputs, build }: Example,
  declare: Declaration = fixedSizes,
  opset = 18,
): Uint8Array {
  const g = builderFor();
  const values = Object.entries(inputs).map(([name, { type, dims }]) => [
    name,
    g.input(name, { type, dims: declare(name, dims) }),
  ]);
  g.output(build(g, Object.fromEntries(values)), 'y');
  return writeModel({
    ...attachFunctions(modelOf(g.graph)),
    ...(opset !== 18 && { opsets: new Map([['', opset]]) }),
  });
}

const STEP = 1 / 128;

/** A random weighting `y_grad` of the output, and the gradients that central differences give for it. */
export async function finiteDifferences(
  example: Example,
  random: Random,
): Promise<{ seed: TensorData; gradients: Tensors }> {
  const session = await InferenceSession.create(modelFor(example), {
    intraOpNumThreads: 1,
    logSeverityLevel: 3,
  });
  const feeds = toFeeds(example.inputs);
  const run = async () => (await session.run(feeds)).y as TensorData;
  const { dims, type } = await run();
  const seed = dims.length === 0 ? tensorOf(type, [], [1]) : random.tensor(dims, type);
  const weights = toNumbers(seed);
  const gradients: Tensors = {};
  for (const [name, input] of Object.entries(example.inputs)) {
    const data = input.data as Float32Array;
    const slopes = [];
    for (const [i, centre] of [...data].entries()) {
      const lossAt = async (value: number) => {
        data[i] = value;
        return toNumbers(await run()).reduce((sum, y, k) => sum + y * weights[k], 0);
      };
      slopes.push(((await lossAt(centre + STEP)) - (await lossAt(centre - STEP))) / (2 * STEP));
      data[i] = centre;
    }
    gradients[`${name}_grad`] = tensorOf(input.type, input.dims, slopes);
  }
  await session.release();
  return { seed, gradients };
}
