import { describe, expect, it } from 'vitest';
import { findKernel } from '../../../custom-ops/webgpu/kernels/index.js';
import { nextName } from '../../../graph/metadata/training-info.js';
import { readModel } from '../../../graph/onnx/read.js';
import { convert, differentiate } from '../../../index.js';
import {
  convertCase,
  loadCase,
  loadCases,
  loadPublicCases,
  type Case,
  type Tensors,
} from '../../support/cases.js';
import { expectAllClose, expectRecorded } from '../../support/compare.js';
import { useLab } from '../../support/web/use-lab.js';

const cases = [...loadCases('loss', 'norm', 'vision', 'glue', 'nets'), ...loadPublicCases('mtcnn')];

function renamed(tensors: Tensors = {}, rename: (name: string) => string): Tensors {
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [rename(name), tensor]));
}

/** The converted model and, where the case has gradients, the differentiated one, each with what it must give. */
function modelsOf({ read, graph, weights, inputTypes, outputs, state, loss, gradients }: Case) {
  const { model } = convert(read(graph), {
    weights: weights ? read(weights) : undefined,
    inputs: inputTypes,
  });
  const forward = { model, expected: { ...outputs, ...renamed(state, nextName) } };
  if (!loss || !gradients) return [forward];
  const expected = { ...forward.expected, ...renamed(gradients, (name) => `${name}_grad`) };
  return [forward, { model: differentiate(model, { loss, wrt: Object.keys(gradients) }), expected }];
}

describe('the recorded cases in Chromium', () => {
  const { runInPage } = useLab({ keepDevice: true });

  it.each(cases)('$name matches on webgpu', async (recorded) => {
    for (const { model, expected } of modelsOf(recorded)) {
      const { outputs, dispatches, readBacks } = await runInPage(model, recorded.inputs);
      expectAllClose(outputs, expected);
      for (const { opType } of readModel(model).graph.nodes.filter(
        (node) => node.domain && findKernel(node),
      )) {
        expect(dispatches.map((label) => label.split('/')[0])).toContain(`dragon:${opType}`);
      }
      expect(readBacks.length).toBeLessThanOrEqual(Object.keys(outputs).length);
    }
  });

  describe.each(['webgpu', 'wasm'] as const)('on %s', (device) => {
    it.each(['retinanet', 'faster-rcnn'])("SeetaDet's %s gives its boxes", async (name) => {
      const recorded = loadCase(`dragon-models/seetadet-${name}-graph`);
      const { outputs } = await runInPage(convertCase(recorded).model, recorded.inputs, { device });
      expectRecorded(outputs, recorded);
    });
  });

  it.each(cases)('$name matches on wasm', async (recorded) => {
    for (const { model, expected } of modelsOf(recorded)) {
      const { outputs, dispatches } = await runInPage(model, recorded.inputs, { device: 'wasm' });
      expectAllClose(outputs, expected);
      expect(dispatches).toEqual([]);
    }
  });
});
