/** The built package in a user's page: through Vite, through esbuild, and with no bundler. */
import { execSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createServer, preview } from 'vite';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { requires } from '../support/requires.js';
import { CHROMIUM, launchChromium, LOOPBACK, serveBundle } from '../support/web/browser.js';
import { CHECKOUT, makeProject } from './project.js';

const APP = `
  import { convert } from 'dragon-onnx';
  import { createSession, Tensor, Trainer } from 'dragon-onnx/web';

  const graph = \`op { type: "BiasAdd" input: ["x", "b"] output: "y" }
    op { type: "SmoothL1Loss" input: ["y", "t"] output: "loss" } output: "loss"\`;
  const row = { type: 'float32', dims: [1, 2] };
  const weights = { b: { type: 'float32', dims: [2], data: new Float32Array(2) } };
  const { model } = convert(graph, { dialect: '2019', phase: 'train', inputs: { x: row, t: row }, weights });
  const [x, t] = [[3, 0.5], [0, 0]].map((values) => new Tensor('float32', values, [1, 2]));

  async function lossesOn(device) {
    const session = await createSession(model, { device, preferredOutputLocation: 'gpu-buffer' });
    const { loss } = await session.run({ x, t });
    const optimizer = { type: 'sgd', learningRate: 0.5, momentum: 0 };
    const trainer = await Trainer.create(model, { device, loss: 'loss', optimizer });
    await trainer.step({ x, t });
    return [loss.location, ...(await loss.getData()), (await trainer.step({ x, t })).loss];
  }
  globalThis.results = Promise.all(['webgpu', 'wasm'].map(lossesOn));`;

const PAGE = '<script type="module" src="./app.js"></script>';

/** With these, onnxruntime starts threads. */
const ISOLATED = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
};

/** The manual's block of code in this language that holds `word`. */
function fromManual(language: string, word: string): string {
  const blocks = readFileSync(join(CHECKOUT, 'docs/web.md'), 'utf8').split('```');
  return blocks
    .find((block) => block.startsWith(`${language}\n`) && block.includes(word))!
    .slice(language.length);
}

async function serveForDevelopment(root: string) {
  // The allowance is only for the links that stand in for installed dependencies.
  const fs = { allow: [root, CHECKOUT] };
  const server = await createServer({ root, logLevel: 'error', server: { ...LOOPBACK, watch: null, fs } });
  await server.listen();
  return { url: server.resolvedUrls!.local[0], close: () => server.close() };
}

async function serveFiles(root: string, outDir: string, headers = {}) {
  const config = { root, appType: 'mpa', logLevel: 'error', build: { outDir } } as const;
  const server = await preview({ ...config, preview: { ...LOOPBACK, headers } });
  return { url: server.resolvedUrls!.local[0], close: () => server.close() };
}

function serveEsbuildRecipe(root: string) {
  const PATH = [join(CHECKOUT, 'node_modules/.bin'), process.env.PATH].join(delimiter);
  const recipe = fromManual('sh', 'esbuild').replace('npx ', '');
  execSync(recipe, { cwd: root, env: { ...process.env, PATH }, stdio: 'pipe' });
  writeFileSync(join(root, 'out/index.html'), PAGE);
  return serveFiles(root, 'out', ISOLATED);
}

function servePlainPage(root: string, headers = {}) {
  const site = join(root, 'plain');
  mkdirSync(site, { recursive: true });
  cpSync(join(root, 'node_modules/dragon-onnx/dist/browser'), join(site, 'dragon-onnx'), { recursive: true });
  writeFileSync(join(site, 'index.html'), fromManual('html', 'importmap') + PAGE);
  writeFileSync(join(site, 'app.js'), APP);
  return serveFiles(root, site, headers);
}

describe('a page that depends on the package', () => {
  let root: string;
  if (
    requires('Chromium', CHROMIUM) &&
    requires('`npm run build`', existsSync(join(CHECKOUT, 'dist/browser')))
  ) {
    beforeAll(() => void (root = makeProject({ 'index.html': PAGE, 'app.js': APP })));
    afterAll(() => rmSync(root, { recursive: true }));
  }

  it.each([
    ['under `vite`', serveForDevelopment],
    ['after `vite build`', serveBundle],
    ["after the manual's esbuild recipe", serveEsbuildRecipe],
    ['from the ready bundle', servePlainPage],
    ['from the ready bundle, cross-origin isolated', (root: string) => servePlainPage(root, ISOLATED)],
  ])('converts, runs and trains on both devices %s', async (_, serve) => {
    const [site, browser] = await Promise.all([serve(root), launchChromium()]);
    try {
      const page = await browser.newPage();
      // onnxruntime starts one thread for two cores.
      await page.addInitScript("Object.defineProperty(navigator, 'hardwareConcurrency', { value: 4 })");
      await page.goto(site.url, { timeout: 0 });
      expect(await page.evaluate('results')).toEqual([
        ['gpu-buffer', 2.625, 2.03125],
        ['cpu', 2.625, 2.03125],
      ]);
      expect(page.workers().length > 0).toBe(await page.evaluate('crossOriginIsolated'));
    } finally {
      await browser.close();
      await site.close();
    }
  });
});
