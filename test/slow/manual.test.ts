// Runs the commands and the samples of the README and the tutorials, in order, as a reader would.
// The hub is a local one with a small backbone, and the reader's pictures are blocks of colour.
import { execFile } from 'node:child_process';
import { readFileSync, rmSync, symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import sharp from 'sharp';
import { preview } from 'vite';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { CHECKOUT, makeProject } from '../entry-points/project.js';
import { published, useHub } from '../support/backbones.js';
import {
  blockScenes,
  colorPictures,
  pngOf,
  writeClassFolders,
  writeCoco,
  writeInto,
} from '../support/pictures.js';
import { requires } from '../support/requires.js';
import { CHROMIUM, launchChromium, LOOPBACK } from '../support/web/browser.js';

/** These build, never end, or have run already. test/package installs from a git URL. */
const NOT_RUN = /^(npm (install|start|test|run (build|demo|samples))|npx vite preview)\b.*$/gm;
const SHORTENED: [RegExp, string][] = [
  [/ new retinanet .*/, '$& --resize 64'],
  [/ train start.onnx --data pets .*/, '$& --epochs 4'],
  [/ train start.onnx --data cells .*/, '$& --epochs 8'],
];

const root = makeProject({});
const hub = useHub(published('timm/resnet18.a1_in1k'));

async function shell(script: string): Promise<string> {
  const PATH = [join(CHECKOUT, 'node_modules/.bin'), process.env.PATH].join(delimiter);
  const env = { ...process.env, PATH, HF_ENDPOINT: hub.endpoint, DRAGON_ONNX_CACHE: join(root, 'cache') };
  const commands = SHORTENED.reduce((text, [line, longer]) => text.replace(line, longer), script).replaceAll(
    'npx dragon-onnx',
    'node node_modules/dragon-onnx/dist/cli/main.js',
  );
  return (await promisify(execFile)('bash', ['-ec', commands], { cwd: root, env })).stdout;
}

/** Gives what each block of commands printed. A sample is saved under the name that the line before it ends in. */
async function follow(page: string): Promise<string[]> {
  const printed: string[] = [];
  const blocks = readFileSync(join(CHECKOUT, page), 'utf8').matchAll(
    /(?:`([^`\n]+)`:\n\n)?^```(sh|js|html)\n(.*?)^```/gms,
  );
  for (const [, file, language, code] of blocks) {
    if (language === 'sh') printed.push(await shell(code.replace(NOT_RUN, '')));
    else writeInto(join(root, file), code);
  }
  return printed;
}

const figure = (printed: string[], name: string) =>
  Number(new RegExp(`^${name} +([\\d.]+)`, 'm').exec(printed.join(''))![1]);

beforeAll(async () => {
  // An installed package has the native libraries and the script for Dragon too.
  for (const name of ['build', 'converters'])
    symlinkSync(join(CHECKOUT, name), join(root, 'node_modules/dragon-onnx', name));
  symlinkSync(join(CHECKOUT, 'node_modules/onnxruntime-node'), join(root, 'node_modules/onnxruntime-node'));
  for (const [name, data] of [
    ['pets', colorPictures(60, 1)],
    ['pets-test', colorPictures(12, 2)],
  ] as const)
    await writeClassFolders(join(root, name), data);
  await writeCoco(join(root, 'cells'), 'train', blockScenes(64, 1));
  await writeCoco(join(root, 'cells'), 'val', blockScenes(12, 2));
  for (const [name, { samples }] of [
    ['photo.jpg', colorPictures(2, 3)],
    ['slide.jpg', blockScenes(2, 3)],
  ] as const)
    await sharp(await pngOf(samples.at(1)!.picture)).toFile(join(root, name));
});
afterAll(() => rmSync(root, { recursive: true }));

it('the README', async () => {
  const printed = (await follow('README.md')).filter(Boolean);
  expect(printed[0]).toMatch(/^photo.jpg: green /m);
  expect(printed[1]).toMatch(/^green (0\.[5-9]|1\b)/);
});

it("the classifier's tutorial", async () => {
  const printed = await follow('docs/tutorials/classifier.md');
  expect(figure(printed, 'accuracy')).toBeGreaterThan(90);
  expect(printed.at(-1)).toMatch(/name: 'green'/);
  expect(hub.requests).toHaveLength(2);
});

it("the detector's tutorial", async () => {
  const printed = await follow('docs/tutorials/detector.md');
  expect(figure(printed, 'AP50')).toBeGreaterThan(0.5);
  expect(printed.at(-1)).toMatch(/^(red|green) 0\.\d+ \[/);
});

it("Dragon's and Caffe's tutorial, in a clone", async () => {
  symlinkSync(join(CHECKOUT, 'models'), join(root, 'models'));
  const { scripts } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));
  await shell(scripts.samples.split('&& ').at(-1));
  const printed = await follow('docs/tutorials/dragon.md');
  expect(figure(printed, 'AP50')).toBeGreaterThan(0.5);
  expect(figure(printed, 'accuracy')).toBeGreaterThan(80);
});

describe("the browser's tutorial", () => {
  requires('Chromium', CHROMIUM);

  it("ends in a page with the README's model's classes", async () => {
    await follow('docs/tutorials/browser.md');
    const server = await preview({ root, logLevel: 'error', build: { outDir: 'site' }, preview: LOOPBACK });
    const browser = await launchChromium();
    try {
      const page = await browser.newPage();
      // A software adapter is slow to compile a ResNet's shaders.
      await page.addInitScript('delete Navigator.prototype.gpu');
      const failed = page.waitForEvent('pageerror', { timeout: 0 }).then((error) => Promise.reject(error));
      await page.goto(server.resolvedUrls!.local[0]);
      const text = await Promise.race([page.innerText('#found:not(:empty)', { timeout: 110_000 }), failed]);
      expect(JSON.parse(text)).toMatchObject([{ name: 'green' }, {}, {}]);
    } finally {
      await browser.close();
      await server.close();
    }
  });
});
