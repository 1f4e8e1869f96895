// SeetaDet's published configs at their real sizes, with made-up weights in the layouts of their checkpoints.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { madeUpWeights, type Layout } from '../../bench/seetadet/weights.js';
import { convert } from '../../convert.js';
import { pixelCount, spansOf } from '../../data/masks/run-lengths.js';
import { DETECTOR_TRAINING } from '../../graph/metadata/detector-training.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { PUBLIC_MODELS } from '../support/cases.js';
import { requiresPublicModels } from '../support/requires.js';
import { predictOnce, seetaDetCase } from '../support/seetadet.js';

const read = (file: string) => readFileSync(join(PUBLIC_MODELS, 'seetadet', file), 'utf8');

function withoutTraining(bytes: Uint8Array): Uint8Array {
  const model = readModel(bytes);
  expect(DETECTOR_TRAINING.read(model)).toHaveProperty('boxLoss');
  model.metadata.delete(DETECTOR_TRAINING.key);
  return writeModel(model);
}

describe("SeetaDet's model zoo", { timeout: 600_000 }, () => {
  const isPresent = requiresPublicModels(existsSync(join(PUBLIC_MODELS, 'seetadet')));
  const { configs, layouts }: { configs: Record<string, string>; layouts: Record<string, Layout[]> } =
    isPresent ? JSON.parse(read('shapes.json')) : { configs: {}, layouts: {} };

  it('has 17 configs', () => expect(Object.keys(configs)).toHaveLength(17));

  it.each(Object.keys(layouts))('%s', async (layout) => {
    const weights = madeUpWeights(layouts[layout]);
    const [model, ...others] = Object.keys(configs)
      .filter((path) => configs[path] === layout)
      .map((path) => convert(read(path), { weights }).model);
    // Configs of one layout differ only in their training, so one run speaks for all.
    for (const other of others)
      expect(Buffer.compare(withoutTraining(other), withoutTraining(model))).toBe(0);

    const { picture } = seetaDetCase('fcos-resnet18').pictures[0];
    const { width, height } = await picture.size();
    const [found] = await predictOnce(model, [picture]);
    expect(found.length).toBeGreaterThan(10);
    for (const { name, box, mask } of found) {
      const [x1, y1, x2, y2] = box!;
      expect(0 <= x1 && x1 < x2 && x2 <= width && 0 <= y1 && y1 < y2 && y2 <= height).toBe(true);
      expect(read(Object.keys(configs).find((path) => configs[path] === layout)!)).toContain(`'${name}'`);
      expect(mask?.size).toEqual(/mask|cascade/.test(layout) ? [height, width] : undefined);
    }
    expect(found.some(({ mask }) => mask && pixelCount(spansOf(mask)) > 0)).toBe(/mask|cascade/.test(layout));
  });
});
