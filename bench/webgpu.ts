// What one step asks of WebGPU, with our kernels and with the function bodies. docs/web.md gives the method.
import { fileURLToPath } from 'node:url';
import { tensorOf } from '../graph/tensor/tensor.js';
import { batchMaker, loadDetector, loadDigits } from '../models/digit-detector/node-files.js';
import { CLASSES_ONLY } from '../models/digit-detector/recipe.js';
import { expectClose } from '../test/support/compare.js';
import { CHROMIUM, launchChromium, serveBundle } from '../test/support/web/browser.js';
import type { Figures, measure, Task } from './webgpu/page.js';
import { KERNEL_WORKLOADS } from './workloads/kernels.js';

type Work = Omit<Task, 'provider'> & { name: string };

/** The software adapter is too slow for the usual 16, and the counts do not depend on it. */
const DETECTOR_BATCH = 2;
const AGREEMENT = 1e-3;

const HEADINGS = [
  'work',
  'as',
  'dispatches',
  'bound',
  'uploaded',
  'read-backs',
  'read back',
  'software adapter',
];

async function allWork(): Promise<Work[]> {
  const operators = KERNEL_WORKLOADS.filter(({ name }) => name.endsWith('/small')).map(
    async ({ name, prepare }): Promise<Work> => {
      const { model, tensors } = await prepare(1);
      return { name: `${name.replace('/small', '')} \`[${tensors.x.dims}]\``, kind: 'run', model, tensors };
    },
  );
  const tensors = await batchMaker(loadDigits())(0, DETECTOR_BATCH);
  const detector: Work = {
    name: `digit detector, batch ${DETECTOR_BATCH}`,
    kind: 'train',
    model: loadDetector().model,
    data: CLASSES_ONLY,
    tensors,
  };
  return [...(await Promise.all(operators)), detector];
}

function size(bytes: number): string {
  if (bytes < 1e3) return `${bytes} B`;
  return bytes < 1e6 ? `${(bytes / 1e3).toFixed(0)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}

function cellsOf({ dispatches, boundBytes, uploadedBytes, readBacks, milliseconds }: Figures): string[] {
  const readBytes = readBacks.reduce((sum, bytes) => sum + bytes, 0);
  const counts = [
    dispatches.length,
    size(boundBytes),
    size(uploadedBytes),
    readBacks.length,
    size(readBytes),
  ];
  return [...counts.map(String), `${milliseconds.toFixed(0)} ms`];
}

function printRow(cells: readonly string[]): void {
  console.log(`| ${cells.join(' | ')} |`);
}

if (!CHROMIUM) throw new Error('The benchmark needs Chromium on the PATH, or its path in CHROMIUM.');
const site = await serveBundle(fileURLToPath(new URL('webgpu', import.meta.url)));
const browser = await launchChromium();
try {
  const page = await browser.newPage();
  await page.goto(site.url);
  const inPage = await page.evaluateHandle<{ measure: typeof measure }>('globalThis');
  let adapter = '';
  [HEADINGS, HEADINGS.map(() => '---')].forEach(printRow);
  for (const { name, ...work } of await allWork()) {
    const run = (provider: Task['provider']): Promise<Figures> =>
      inPage.evaluate((scope, task) => scope.measure(task), { ...work, provider });
    const [fused, functions] = [await run('dragon'), await run('webgpu')];
    const [got, expected] = [fused, functions].map(({ sample }) =>
      tensorOf('float32', [sample.length], sample),
    );
    expectClose(got, expected, name, AGREEMENT);
    printRow([name, 'kernels', ...cellsOf(fused)]);
    printRow(['', 'functions', ...cellsOf(functions)]);
    ({ adapter } = fused);
  }
  console.log(
    `\nChromium ${browser.version()}, on the software adapter (${adapter}): its times say nothing of a GPU's.`,
  );
} finally {
  await browser.close();
  await site.close();
}
