// Runs the commands and the samples of the README and the tutorials, in order, as a reader in a clone would.
import { execFile } from 'node:child_process';
import { readFileSync, rmSync, symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { preview } from 'vite';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { writeInto } from '../support/pictures.js';
import { requires } from '../support/requires.js';
import { CHROMIUM, launchChromium, LOOPBACK } from '../support/web/browser.js';
import { CHECKOUT, makeProject } from '../entry-points/project.js';

/** These build, never end, or have run already. */
const NOT_RUN = /^(npm (start|test|run (build|demo|samples))|npx vite preview)\b.*$/gm;
const root = makeProject({});

async function shell(script: string): Promise<string> {
  const PATH = [join(CHECKOUT, 'node_modules/.bin'), process.env.PATH].join(delimiter);
  const commands = script.replaceAll('npx dragon-onnx', 'node dist/cli/main.js');
  return (await promisify(execFile)('bash', ['-ec', commands], { cwd: root, env: { ...process.env, PATH } }))
    .stdout;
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
  for (const name of ['models', 'dist']) symlinkSync(join(CHECKOUT, name), join(root, name));
  const { scripts } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));
  await shell(scripts.samples.split('&& ').at(-1));
});
afterAll(() => rmSync(root, { recursive: true }));

it('the README', async () => {
  const printed = await follow('README.md');
  expect(figure(printed, 'accuracy')).toBeGreaterThan(80);
  expect(printed.at(-1)).toMatch(/^7 0\.\d+/);
});

it("the classifier's tutorial", async () => {
  const printed = await follow('docs/tutorials/classifier.md');
  expect(figure(printed, 'accuracy')).toBeGreaterThan(80);
  expect(printed.at(-1)).toMatch(/name: '7'/);
});

it("the detector's tutorial", async () => {
  const printed = await follow('docs/tutorials/detector.md');
  expect(figure(printed, 'AP50')).toBeGreaterThan(0.5);
  expect(printed.at(-1)).toMatch(/^\d 0\.\d+ \[/);
});

describe("the browser's tutorial", () => {
  requires('Chromium', CHROMIUM);

  it('ends in a page with three boxes', async () => {
    await follow('docs/tutorials/browser.md');
    const server = await preview({
      root,
      logLevel: 'error',
      build: { outDir: 'out/site' },
      preview: LOOPBACK,
    });
    const browser = await launchChromium();
    try {
      const page = await browser.newPage();
      const failed = page.waitForEvent('pageerror', { timeout: 0 }).then((error) => Promise.reject(error));
      await page.goto(server.resolvedUrls!.local[0]);
      const text = await Promise.race([page.innerText('#found:not(:empty)', { timeout: 110_000 }), failed]);
      expect(JSON.parse(text).map(({ box }) => box.length)).toEqual([4, 4, 4]);
    } finally {
      await browser.close();
      await server.close();
    }
  });
});
