// Fine-tunes from pretrained weights with the built command and its defaults. docs/recipe.md gives the figures.
//   npm run bench:accuracy -- [ROW...] [--backbone NAME] [--keep FOLDER] [-- more flags for train]
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { openBackbone } from '../node.js';
import { bytesOfBackbone } from '../test/support/backbones.js';
import { PUBLIC_MODELS } from '../test/support/cases.js';
import { judge } from '../test/support/python.js';
import { describeMachine } from './harness/report.js';

interface Row {
  /** A kind for `new`, or PyTorch's export at 128 pixels. */
  start: string;
  /** Flags for `train`, and for `eval`, whose split has no part in the training or in choosing its weights. */
  train: string[];
  test: string[];
}

const [ANTS, BCCD] = ['ants-and-bees', 'bccd'].map((name) => join(PUBLIC_MODELS, name));
const [DIGITS, SCENES] = ['digits', 'scenes'].map((name) => join('out/samples', name));

const ants = {
  train: ['--data', join(ANTS, 'train'), '--size', '128', '--epochs', '4'],
  test: ['--data', join(ANTS, 'val')],
};
const bccd = { train: ['--data', BCCD], test: ['--data', BCCD, '--split', 'test'] };
const digits = {
  train: ['--data', join(DIGITS, 'train'), '--size', '64'],
  test: ['--data', join(DIGITS, 'test')],
};
const scenes = {
  train: ['--data', join(SCENES, 'train.json'), '--resize', '128', '--epochs', '3'],
  test: ['--data', join(SCENES, 'val.json')],
};

const ROWS: Record<string, Row> = {
  'ants-folded': { start: 'export', ...ants },
  'ants-new': { start: 'classifier', ...ants },
  'bccd-retinanet': { start: 'retinanet', ...bccd },
  'bccd-faster-rcnn': { start: 'faster-rcnn', ...bccd, train: [...bccd.train, '--epochs', '12'] },
  'digits-new': { start: 'classifier', ...digits },
  'scenes-retinanet': { start: 'retinanet', ...scenes },
};

const end = process.argv.includes('--') ? process.argv.indexOf('--') : process.argv.length;
const { values, positionals } = parseArgs({
  args: process.argv.slice(2, end),
  options: { backbone: { type: 'string', default: 'timm/resnet18.a1_in1k' }, keep: { type: 'string' } },
  allowPositionals: true,
});
const names = positionals.length > 0 ? positionals : Object.keys(ROWS);
if (names.some((name) => !ROWS[name])) throw new Error(`The rows are ${Object.keys(ROWS).join(', ')}.`);
const folder = resolve(values.keep ?? mkdtempSync(join(tmpdir(), 'accuracy-')));
mkdirSync(folder, { recursive: true });

function node(script: string, ...args: string[]): string {
  const path = fileURLToPath(new URL(`../${script}`, import.meta.url));
  const loader = script.endsWith('.ts') ? ['--import', import.meta.resolve('tsx')] : [];
  return execFileSync(process.execPath, [...loader, path, ...args], {
    cwd: folder,
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
    maxBuffer: 2 ** 28,
  });
}

const cli = (...args: string[]): string => node('dist/cli/main.js', ...args);

async function makeStart({ start }: Row, weights: string): Promise<string> {
  const file = join(folder, `${start}.onnx`);
  if (start === 'export') await judge('export_resnet.py', weights, '128', file);
  else cli('new', start, '--backbone', weights, '-o', file);
  return file;
}

async function measure(name: string, weights: string): Promise<string> {
  const [row, tuned] = [ROWS[name], `${name}.onnx`];
  const flags = [...row.train, '-o', tuned, '--restart', '--threads', '2', ...process.argv.slice(end + 1)];
  const [start, began] = [await makeStart(row, weights), performance.now()];
  const { steps } = JSON.parse(cli('train', start, ...flags, '--json')) as { steps: number };
  const seconds = (performance.now() - began) / 1000;
  const figures = JSON.parse(cli('eval', tuned, ...row.test, '--threads', '1', '--json')) as Record<
    string,
    number
  >;
  const found = ['accuracy', 'mAP', 'AP50'].filter((metric) => metric in figures);
  const result = found.map((metric) => `${metric} ${figures[metric].toFixed(3)}`).join(', ');
  return `| ${name} | ${steps} | ${seconds.toFixed(0)} s | ${result} |`;
}

try {
  const backbone = await openBackbone(values.backbone);
  const weights = join(folder, 'model.safetensors');
  writeFileSync(weights, bytesOfBackbone(backbone));
  writeFileSync(join(folder, 'config.json'), JSON.stringify(backbone.config ?? {}));
  if (names.some((name) => /^(digits|scenes)/.test(name))) node('models/digit-detector/write-samples.ts');
  console.log(`${describeMachine()}\n\n| row | steps | training | test |\n|---|---|---|---|`);
  for (const name of names) console.log(await measure(name, weights));
} finally {
  if (!values.keep) rmSync(folder, { recursive: true });
}
