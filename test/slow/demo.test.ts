import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Browser, Page } from 'playwright-core';
import { createServer, type ViteDevServer } from 'vite';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { writeNpz } from '../../graph/files/npz.js';
import { writeSafetensors } from '../../graph/files/safetensors.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf, zeros } from '../../graph/tensor/tensor.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { published, resnet10, useHub } from '../support/backbones.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import {
  blockScenes,
  colorPictures,
  painted,
  pngOf,
  writeClassFolders,
  writeCoco,
  writeInto,
} from '../support/pictures.js';
import { Random } from '../support/random.js';
import { requires } from '../support/requires.js';
import { runOnStock } from '../support/run.js';
import { seetaDetCase } from '../support/seetadet.js';
import { CHROMIUM, launchChromium, LOOPBACK } from '../support/web/browser.js';
import { withPredictor } from '../training/tasks/support.js';

const PATIENCE = 600_000;

describe('the demo, as `npm run demo` serves it', { timeout: PATIENCE }, () => {
  let [server, browser, page] = [] as unknown as [ViteDevServer, Browser, Page];
  let cacheDir: string;
  const errors: string[] = [];

  if (requires('Chromium', CHROMIUM)) {
    beforeAll(async () => {
      const root = fileURLToPath(new URL('../../models/demo', import.meta.url));
      cacheDir = mkdtempSync(join(tmpdir(), 'dragon-onnx-demo-'));
      server = await createServer({
        root,
        cacheDir,
        logLevel: 'error',
        server: { ...LOOPBACK, watch: null },
      });
      await server.listen();
      browser = await launchChromium();
      page = await browser.newPage();
      page.setDefaultTimeout(PATIENCE);
      page.on('pageerror', (error) => errors.push(error.message));
    });
    afterEach(() => expect(errors).toEqual([]));
    afterAll(async () => {
      await browser?.close();
      await server?.close();
      rmSync(cacheDir, { recursive: true });
    });
  }

  async function open(steps: number): Promise<void> {
    await page.goto(`${server.resolvedUrls!.local[0]}?steps=${steps}`);
    await expectStatus(/^Ready/);
  }

  async function expectStatus(pattern: RegExp, id = '#train-status'): Promise<void> {
    const status = page.locator(id);
    await status
      .filter({ hasText: pattern })
      .or(page.locator(`${id}.failed`))
      .waitFor();
    expect(await status.innerText()).toMatch(pattern);
  }

  async function download(button: string) {
    const [file] = await Promise.all([page.waitForEvent('download'), page.click(button)]);
    return { name: file.suggestedFilename(), bytes: new Uint8Array(readFileSync(await file.path())) };
  }

  async function drop(files: Record<string, Uint8Array>): Promise<void> {
    const dataTransfer = await page.evaluateHandle((files) => {
      const transfer = new DataTransfer();
      for (const [name, bytes] of Object.entries(files)) transfer.items.add(new File([bytes], name));
      return transfer;
    }, files);
    await page.dispatchEvent('#drop', 'drop', { dataTransfer });
  }

  describe("on the visitor's own folder", () => {
    const [folder, hub] = [temporaryFolder(), useHub(published('timm/resnet18.a1_in1k'))];
    const expectOwn = (pattern: RegExp) => expectStatus(pattern, '#own-status');

    const pick = (path: string) => page.setInputFiles('#own-folder', path);

    /** A script cannot make a drag that holds a folder, but the browser's own protocol can. */
    async function dragIn(path: string): Promise<void> {
      await page.locator('#own-drop').scrollIntoViewIfNeeded();
      const [{ x, y }, session] = [
        (await page.locator('#own-drop').boundingBox())!,
        await page.context().newCDPSession(page),
      ];
      const data = { items: [], files: [path], dragOperationsMask: 1 };
      for (const type of ['dragEnter', 'dragOver', 'drop'] as const)
        await session.send('Input.dispatchDragEvent', { type, x: x + 20, y: y + 20, data });
    }

    async function choose(name: string, side: number, epochs: number, give = pick): Promise<void> {
      await open(1);
      await give(join(folder, name));
      await expectOwn(/^Ready/);
      await page.selectOption('#own-device', 'wasm');
      await page.fill('#own-side', String(side));
      await page.fill('#own-epochs', String(epochs));
    }

    it('downloads the weights once, trains a classifier with a pause, and saves it', async () => {
      await page.context().route('https://huggingface.co/**', (route) =>
        route.fulfill({
          status: 307,
          headers: {
            'access-control-allow-origin': '*',
            location: hub.endpoint + new URL(route.request().url()).pathname,
          },
        }),
      );
      const colors = colorPictures(30, 1);
      const classes = ['<img src=x>', 'green', 'blue'];
      await writeClassFolders(join(folder, 'colors'), { ...colors, classes });
      await choose('colors', 32, 4);
      await expectOwn(/on 24 pictures. Another 6/);
      await page.click('#own-train');
      await expectOwn(/^Training on/);
      await page.click('#own-train');
      await expectOwn(/^Paused at/);
      await page.click('#own-train:text("Resume")');
      await expectOwn(/^Finished at/);
      expect(await page.innerText('#own-best')).toBe('100.0%');
      expect(await page.textContent('#own-notes')).not.toContain('ImageNet');
      expect([await page.locator('#own-gallery .right').count(), await page.locator('img').count()]).toEqual([
        6, 0,
      ]);

      const { name, bytes } = await download('#own-save');
      const unseen = colorPictures(3, 2).samples;
      const found = await withPredictor(bytes, {}, (predictor) =>
        predictor.predict([0, 1, 2].map((i) => unseen.at(i)!.picture)),
      );
      expect([name, found.map(([best]) => best.name)]).toEqual(['classifier.onnx', classes]);

      await page.click('#own-reset');
      await expectOwn(/^Ready/);
      await page.fill('#own-epochs', '1');
      await page.click('#own-train');
      await expectOwn(/^Finished at/);
      expect(hub.requests).toHaveLength(2);
    });

    it('trains a detector on a dropped folder of boxes, from a file of weights', async () => {
      for (const split of ['train', 'val'])
        await writeCoco(join(folder, 'scenes'), split, blockScenes(2, split.length));
      await choose('scenes', 64, 1, dragIn);
      expect(await page.locator('#own-kind option').allInnerTexts()).toEqual([
        'RetinaNet',
        'FCOS',
        'Faster R-CNN',
      ]);
      await page.selectOption('#own-backbone', '');
      await page.setInputFiles(
        '#own-weights',
        writeInto(join(folder, 'net.safetensors'), writeSafetensors(resnet10())),
      );
      await page.click('#own-train');
      await expectOwn(/^Finished at/);
      expect([
        await page.textContent('#own-metric'),
        await page.locator('#own-gallery .boxes').count(),
      ]).toEqual(['Best mAP', 2]);
      const { bytes } = await download('#own-save');
      expect([
        await withPredictor(bytes, {}, async ({ task }) => task),
        CLASSES.read(readModel(bytes))!.names,
      ]).toEqual(['detection', ['red', 'green']]);
    });

    it('says what is wrong with a folder, and that the weights cannot be had', async () => {
      await choose('colors', 32, 1);
      await page.context().unrouteAll();
      await page.selectOption('#own-backbone', 'timm/resnet50.a1_in1k');
      await page.click('#own-train');
      await expectOwn(/Cannot download.*offline.*“A file of yours”/);

      writeInto(join(folder, 'colors/green/broken.png'), 'no picture');
      await pick(join(folder, 'colors'));
      await page.locator('#own-status.failed', { hasText: 'colors/green/broken.png' }).waitFor();
      expect(await page.isDisabled('#own-train')).toBe(true);
    });
  });

  it('trains until it finds digits, pauses, resumes and saves the detector', async () => {
    await open(100);
    await page.selectOption('#device', 'wasm');
    // Pausing from inside the page stops it at the first figures, however long a click from outside would take.
    await page.evaluate(() => {
      const observer = new MutationObserver(() => {
        if (!/\d/.test(document.getElementById('step')!.textContent)) return;
        observer.disconnect();
        document.getElementById('train')!.click();
      });
      observer.observe(document.getElementById('step')!, { childList: true });
    });
    await page.click('#train');
    await expectStatus(/^Paused at/);
    const early = Number(await page.innerText('#loss'));
    await page.click('#train:text("Resume")');
    await expectStatus(/^Finished at step 100 on WebAssembly/);

    expect(Number(await page.innerText('#loss'))).toBeLessThan(early / 2);
    expect((await page.getAttribute('#chart polyline >> nth=0', 'points'))!.split(' ')).toHaveLength(100);
    expect(await page.locator('.box').count()).toBeGreaterThan(0);
    expect(await page.locator('.box.missed').count()).toBeGreaterThan(0);
    const { detections } = await runOnStock((await download('#export')).bytes, {
      image: zeros('float32', [1, 1, 64, 64]),
      im_info: tensorOf('float32', [1, 4], [64, 64, 1, 1]),
      grid_info: tensorOf('int64', [1, 2], [8, 8]),
    });
    expect(detections.dims[1]).toBe(7);

    await page.click('#reset');
    await expectStatus(/^Ready/);
    expect(await page.locator('.box, #chart polyline').count()).toBe(0);
  });

  it('takes a step on WebGPU', async () => {
    await open(1);
    await page.selectOption('#device', 'webgpu');
    await page.click('#train');
    await expectStatus(/^Finished at step 1 on WebGPU/);
    expect(Number(await page.innerText('#loss'))).toBeGreaterThan(0);
  });

  it('converts dropped files in the page, and offers the ONNX file', async () => {
    const recorded = loadCase('nets/detector');
    await open(1);
    await drop({
      'weights.dat': recorded.read(recorded.weights!),
      'net.metatxt': recorded.read(recorded.graph),
    });
    const inputs = Object.entries(recorded.inputTypes).map(
      ([name, { type, dims }]) => `${name}=${type}:${dims}`,
    );
    await page.fill('#inputs', inputs.join('\n'));
    await page.locator('#inputs').blur();
    const { name, bytes } = await download('#download');
    expect(name).toBe('net.onnx');
    expect(await page.innerText('#report')).toMatch(
      /2019 GraphDef, train phase[^]*SigmoidFocalLoss \(custom\)/,
    );
    expectAllClose(await runOnStock(bytes, recorded.inputs), recorded.outputs);
  });

  it('waits for the weights, passes over stray files, and tries a dropped picture, on a phone', async () => {
    const text = (contents: string) => new TextEncoder().encode(contents);
    await page.setViewportSize({ width: 360, height: 740 });
    await open(1);
    await drop({
      'net.prototxt': text(`input: "data" input_shape { dim: 1 dim: 3 dim: 2 dim: 2 }
        layer { name: "fc" type: "InnerProduct" bottom: "data" top: "fc" inner_product_param { num_output: 2 } }`),
      'README.md': text('# A net'),
      'solver.prototxt': text('base_lr: 0.1'),
      '.DS_Store': Uint8Array.of(0, 0, 0, 1, 66, 117),
    });
    await page.locator('#report', { hasText: 'Now add the weights.' }).waitFor();
    expect([await page.locator('#report.failed').count(), await page.innerText('#report')]).toEqual([
      0,
      expect.not.stringContaining('--'),
    ]);
    expect(await page.innerText('#stray')).toMatch(/README.md, solver.prototxt, .DS_Store/);

    const weights = {
      'fc/param:0': zeros('float32', [2, 12]),
      'fc/param:1': tensorOf('float32', [2], [0, Math.log(3)]),
    };
    await drop({
      'weights.npz': writeNpz(new Map(Object.entries(weights))),
      'cat.png': new Uint8Array(await pngOf(painted(9, 5, [], new Random(1)))),
    });
    await page.locator('#trial li, #trial.failed').first().waitFor();
    expect(await page.innerText('#trial')).toBe('1 (75.0%)\n0 (25.0%)');
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    await page.setViewportSize({ width: 1280, height: 720 });
  });

  it("takes SeetaDet's config and checkpoint", async () => {
    const { read, checkpoint, pictures } = seetaDetCase('retinanet-bifpn-mobilenet-v3-small-half');
    await open(1);
    await drop({ 'config.yml': new Uint8Array(read('config.yml')) });
    await page.locator('#report', { hasText: 'Now add the weights.' }).waitFor();
    await drop({ 'model.pkl': new Uint8Array(read(checkpoint!)), 'a.png': new Uint8Array(read('a.png')) });
    await page.locator('#trial li, #trial.failed').first().waitFor();
    const shown = pictures[0].detections.filter(({ score }) => score >= 0.3);
    expect(await page.innerText('#trial ul')).toBe(
      shown.map(({ name, score }) => `${name} (${(100 * score).toFixed(1)}%)`).join('\n'),
    );
    expect((await download('#download')).name).toBe('config.onnx');
  });

  it('shows what is wrong with a graph, and shows names from it as text', async () => {
    const markup = '<img src=x>';
    await open(1);
    await drop({
      [`${markup}.pbtxt`]: new TextEncoder().encode(`op { type: "${markup}" input: "x" output: "y" }`),
    });
    expect(await page.innerText('#report.failed')).toContain(markup);
    expect(await page.innerText('#chosen')).toContain(markup);
    expect(await page.locator('img').count()).toBe(0);
    expect(await page.isDisabled('#download')).toBe(true);
  });
});
