/** The built package in a user's Vite project, which has no configuration of its own. */
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createServer } from 'vite';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { requires } from '../support/requires.js';
import { CHROMIUM, launchChromium, LOOPBACK, serveBundle } from '../support/web/browser.js';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

const APP = `
  import { convert } from 'dragon-onnx';
  import { createSession, Tensor } from 'dragon-onnx/web';

  const graph = 'op { type: "SmoothL1Loss" input: "x" input: "t" output: "loss" } output: "loss"';
  const row = { type: 'float32', dims: [1, 2] };
  const { model } = convert(graph, { dialect: '2019', inputs: { x: row, t: row } });
  const [x, t] = [[3, 0.5], [0, 0]].map((values) => new Tensor('float32', values, [1, 2]));

  async function lossOn(device) {
    const session = await createSession(model, { device, preferredOutputLocation: 'gpu-buffer' });
    const { loss } = await session.run({ x, t });
    return [loss.location, ...(await loss.getData())];
  }
  globalThis.results = Promise.all(['webgpu', 'wasm'].map(lossOn));`;

function makeProject(): string {
  const root = mkdtempSync(join(tmpdir(), 'dragon-onnx-app-'));
  // A copy, since Vite treats a linked package as the project's own source.
  const installed = join(root, 'node_modules/dragon-onnx');
  mkdirSync(installed, { recursive: true });
  for (const name of ['package.json', 'dist'])
    cpSync(join(CHECKOUT, name), join(installed, name), { recursive: true });
  const { dependencies } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));
  for (const name of Object.keys(dependencies)) {
    symlinkSync(join(CHECKOUT, 'node_modules', name), join(root, 'node_modules', name), 'junction');
  }
  writeFileSync(join(root, 'package.json'), '{ "type": "module" }');
  writeFileSync(join(root, 'index.html'), '<script type="module" src="./app.js"></script>');
  writeFileSync(join(root, 'app.js'), APP);
  return root;
}

async function serveForDevelopment(root: string) {
  // The allowance is only for the links that stand in for installed dependencies.
  const fs = { allow: [root, CHECKOUT] };
  const server = await createServer({ root, logLevel: 'error', server: { ...LOOPBACK, watch: null, fs } });
  await server.listen();
  return { url: server.resolvedUrls!.local[0], close: () => server.close() };
}

describe('a Vite project that depends on the package', () => {
  let root: string;
  if (
    requires('Chromium', CHROMIUM) &&
    requires('`npm run build`', existsSync(join(CHECKOUT, 'dist/web.js')))
  ) {
    beforeAll(() => void (root = makeProject()));
    afterAll(() => rmSync(root, { recursive: true }));
  }

  it.each([
    ['vite', serveForDevelopment],
    ['vite build', serveBundle],
  ])('converts and runs on both devices under `%s`', async (_, serve) => {
    const [site, browser] = await Promise.all([serve(root), launchChromium()]);
    try {
      const page = await browser.newPage();
      await page.goto(site.url, { timeout: 0 });
      expect(await page.evaluate('results')).toEqual([
        ['gpu-buffer', 2.625],
        ['cpu', 2.625],
      ]);
    } finally {
      await browser.close();
      await site.close();
    }
  });
});
