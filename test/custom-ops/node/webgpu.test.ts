// Device 'webgpu' in Node, on the software adapter that comes with Chromium.
import { existsSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { useCli } from '../../support/cli.js';
import { colorPictures, pngOf, writeClassFolders } from '../../support/pictures.js';
import { requires } from '../../support/requires.js';
import { CHROMIUM } from '../../support/web/browser.js';
import { buildModel } from '../../training/models.js';
import { Random } from '../../support/random.js';

const SWIFTSHADER = [...(CHROMIUM ? [dirname(realpathSync(CHROMIUM))] : []), '/usr/lib/chromium']
  .map((folder) => join(folder, 'vk_swiftshader_icd.json'))
  .find(existsSync);

const model = buildModel((g) => {
  const random = new Random(3);
  const weight = (name: string, dims: number[]) => g.initializer(name, random.tensor(dims));
  const image = g.input('image', { type: 'float32', dims: ['N', 3, 8, 8] });
  const features = g.mean(g.relu(g.op('Conv', [image, weight('filters', [4, 3, 1, 1])])), [2, 3]);
  g.output(g.op('Gemm', [features, weight('head', [3, 4]), weight('bias', [3])], { transB: 1 }), 'logits');
});

describe('with an adapter', () => {
  const { cli, json, write, folder } = useCli({ VK_ICD_FILENAMES: SWIFTSHADER ?? '' });
  if (requires("Chromium's SwiftShader", SWIFTSHADER)) {
    beforeAll(async () => {
      write('model.onnx', model);
      await writeClassFolders(join(folder, 'colors'), colorPictures(12, 1));
    });
  }

  it('info names it, and says that it is software', async () => {
    const { devices, webgpu } = await json('info');
    expect(devices).toContain('webgpu');
    expect(webgpu).toEqual({ adapter: expect.stringContaining('swiftshader'), software: true });
    expect((await cli('info')).stdout).toMatch(/WebGPU adapter .*swiftshader.*software, not a GPU/);
  });

  it('train, eval and run give what they give on the CPU', async () => {
    const results = [];
    for (const device of ['cpu', 'webgpu']) {
      const trained = await json(
        `train model.onnx --data colors --steps 3 --batch-size 4 -o ${device}.onnx --device ${device}`,
      );
      const scored = await json(`eval ${device}.onnx --data colors --device ${device}`);
      const { stdout } = await cli(`run ${device}.onnx colors/red --device ${device}`);
      results.push({ trained, scored, stdout });
    }
    const [cpu, gpu] = results;
    expect(gpu.trained.loss).toBeCloseTo(cpu.trained.loss, 4);
    expect(gpu.scored.loss).toBeCloseTo(cpu.scored.loss, 4);
    expect(gpu.stdout).toBe(cpu.stdout);
    expect(gpu.stdout).toContain('red');
  });
});

describe('with no adapter', () => {
  const { cli, json, write } = useCli({ VK_ICD_FILENAMES: '/none.json' });

  it.runIf(process.platform === 'linux')('says why, and does not fall back', async () => {
    write('model.onnx', model);
    write('red.png', await pngOf(colorPictures(1, 1).samples[0].picture));
    const { devices, webgpu } = await json('info');
    expect(devices).not.toContain('webgpu');
    expect(webgpu).toEqual({ problem: expect.stringMatching(/no adapter.*Vulkan driver/) });
    // The drivers print warnings of their own before it.
    const { status, stderr } = await cli('run model.onnx red.png --device webgpu');
    expect([status, stderr.trim().split('\n').at(-1)]).toEqual([1, expect.stringContaining(webgpu.problem)]);
  });
});
