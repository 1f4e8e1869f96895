// A converted network must leave onnxruntime as free to optimise it as one that PyTorch exported.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { convertNetwork, RESNET_18 } from '../../bench/workloads/networks.js';
import { convert } from '../../converters/convert.js';
import { createSession } from '../../custom-ops/node/index.js';
import { readModel } from '../../graph/onnx/read.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { loadPublicCases } from '../support/cases.js';
import { requiresPublicModels } from '../support/requires.js';

const folder = temporaryFolder();

function countOperators(model: Uint8Array): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const { opType } of readModel(model).graph.nodes) counts[opType] = (counts[opType] ?? 0) + 1;
  return counts;
}

/** After the optimisations that are the same on every processor. */
async function optimised(model: Uint8Array): Promise<Uint8Array> {
  const optimizedModelFilePath = join(folder, 'optimised.onnx');
  const session = await createSession(model, { optimizedModelFilePath, graphOptimizationLevel: 'extended' });
  await session.release();
  return readFileSync(optimizedModelFilePath);
}

test('ResNet-18 has no transposes, and its batch norms fold into its convolutions', async () => {
  const { model } = convertNetwork(RESNET_18, 'test');
  const rest = { Add: 8, MaxPool: 1, GlobalAveragePool: 1, Flatten: 1, Gemm: 1 };
  expect(countOperators(model)).toEqual({ ...rest, Conv: 20, BatchNormalization: 20, Relu: 17 });
  expect(countOperators(await optimised(model))).toEqual({ ...rest, Conv: 11, FusedConv: 9, Relu: 8 });
});

describe('MTCNN', () => {
  const stages = loadPublicCases('mtcnn');
  requiresPublicModels(stages.length > 0);

  test('has no transposes', () => {
    for (const { read, graph, weights, inputTypes } of stages) {
      const { model } = convert(read(graph), { weights: read(weights), inputs: inputTypes });
      expect(countOperators(model)).not.toHaveProperty('Transpose');
    }
  });
});
