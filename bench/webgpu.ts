// What a training step asks of WebGPU, beside jax-js. docs/web.md gives the method. Arguments choose networks by name.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Browser, CDPSession, JSHandle } from 'playwright-core';
import { table } from '../graph/table.js';
import { CHROMIUM, launchChromium, serveBundle, serveFiles } from '../test/support/web/browser.js';
import { exportNetworks, taskOf } from '../test/support/web/networks.js';
import { median } from './harness/median.js';
import type { Contest, Task } from './webgpu/page.js';

interface Network {
  name: string;
  dims: number[];
  /** The most dispatches, and the most megabytes. */
  target: [number, number];
  hasPeer: boolean;
  /** The batch that a software adapter computes. */
  computed?: number[];
}

const NETWORKS: Network[] = [
  {
    name: 'resnet18',
    dims: [32, 3, 224, 224],
    target: [270, 1300],
    hasPeer: true,
    computed: [4, 3, 128, 128],
  },
  { name: 'resnet50', dims: [16, 3, 224, 224], target: [640, 2300], hasPeer: true },
  {
    name: 'mobilenet_v2',
    dims: [32, 3, 224, 224],
    target: [640, 2500],
    hasPeer: true,
    computed: [4, 3, 128, 128],
  },
  { name: 'retinanet', dims: [2, 3, 512, 512], target: [660, 900], hasPeer: false },
];

const HOST_SHARE = 0.5;
const SPEEDUP = 1.5;
const WARM_UP_STEPS = 3;
const HOST_STEPS = 21;
const COMPUTED_STEPS = 3;
/** Of the first loss, where both sides compute the same. */
const AGREEMENT = 1e-3;

const chosen = NETWORKS.filter(({ name }) => process.argv.length <= 2 || process.argv.includes(name));
const misses: string[] = [];

if (!CHROMIUM) throw new Error('The benchmark needs Chromium on the PATH, or its path in CHROMIUM.');
const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-bench-'));
const site = await serveBundle(fileURLToPath(new URL('webgpu', import.meta.url)), serveFiles(folder));

interface Entrant {
  contest: JSHandle<Contest>;
  browser: Browser;
  devTools: CDPSession;
}

/** Each has a browser to itself. */
async function enter<T>(
  contender: Task['contender'],
  name: string,
  dims: number[],
  flags: string,
  use: (entrant: Entrant) => Promise<T>,
): Promise<T> {
  const browser = await launchChromium();
  try {
    const page = await browser.newPage();
    await page.goto(`${site.url}?${flags}`);
    const contest = await page.evaluateHandle<Contest>('contest');
    const task: Task = { contender, url: `/files/${name}.onnx`, ...taskOf(name, dims) };
    await contest.evaluate((own, given) => own.prepare(given as Task), task as object);
    return await use({ contest, browser, devTools: await page.context().newCDPSession(page) });
  } finally {
    await browser.close();
  }
}

/** The median of what `clock` gains in a warm step, in milliseconds. */
async function timeSteps({ contest }: Entrant, steps: number, clock: () => Promise<number>): Promise<number> {
  const times: number[] = [];
  while (times.length < steps) {
    const before = await clock();
    await contest.evaluate((own) => own.step());
    times.push(1e3 * ((await clock()) - before));
  }
  return median(times);
}

async function warmUp({ contest }: Entrant): Promise<void> {
  for (let i = 0; i < WARM_UP_STEPS; i++) await contest.evaluate((own) => own.step());
}

async function hostTime(entrant: Entrant): Promise<number> {
  await entrant.devTools.send('Performance.enable');
  await warmUp(entrant);
  return timeSteps(entrant, HOST_STEPS, async () => {
    const { metrics } = await entrant.devTools.send('Performance.getMetrics');
    return metrics.find(({ name }) => name === 'ThreadTime')!.value;
  });
}

async function plan(contender: Task['contender'], { name, dims }: Network): Promise<number[]> {
  const { dispatches, readBacks, peakBytes } = await enter(
    contender,
    name,
    dims,
    'dry&metered',
    async (entrant) => {
      await warmUp(entrant);
      return entrant.contest.evaluate((own) => own.meteredStep());
    },
  );
  // Apart, so that the meter's own time does not count.
  const host = await enter(contender, name, dims, 'dry', hostTime);
  return [dispatches.length, readBacks.length, Math.round(peakBytes / 1e6), Number(host.toFixed(1))];
}

/** The first loss, and the CPU time of a step in all of the browser's processes. */
function compute(contender: Task['contender'], name: string, dims: number[]): Promise<number[]> {
  return enter(contender, name, dims, '', async (entrant) => {
    const loss = await entrant.contest.evaluate((own) => own.step());
    const system = await entrant.browser.newBrowserCDPSession();
    const time = await timeSteps(entrant, COMPUTED_STEPS, async () => {
      const { processInfo } = await system.send('SystemInfo.getProcessInfo');
      return processInfo.reduce((sum, { cpuTime }) => sum + cpuTime, 0);
    });
    return [loss, time];
  });
}

async function planAll(): Promise<string> {
  const saved = await exportNetworks(
    folder,
    Object.fromEntries(chosen.map(({ name, dims }) => [name, dims])),
    true,
  );
  const rows = [
    ['step', 'dispatches', 'read-backs', 'peak MB', 'host ms', "PyTorch's saved MB", 'jax-js', 'at most'],
  ];
  for (const network of chosen) {
    const { name, dims, target, hasPeer } = network;
    const [ours, peer] = [await plan('ours', network), hasPeer ? await plan('jax-js', network) : []];
    rows.push([
      `${name} [${dims}]`,
      ...[...ours, Math.round(saved[name] / 1e6)].map(String),
      peer.join('; '),
      target.join('; '),
    ]);
    if (ours[0] > target[0] || ours[2] > target[1]) misses.push(`${name}: dispatches or memory`);
    if (ours[3] > HOST_SHARE * peer[3]) misses.push(`${name}: host time`);
  }
  return table(rows).join('\n');
}

async function computeAll(): Promise<string> {
  const rows = [['software adapter', 'CPU s', 'jax-js', 'speedup', 'first loss', 'jax-js']];
  for (const { name, computed } of chosen) {
    if (!computed) continue;
    await exportNetworks(folder, { [name]: computed });
    const [[loss, time], [peerLoss, peerTime]] = [
      await compute('ours', name, computed),
      await compute('jax-js', name, computed),
    ];
    const seconds = [time, peerTime].map((milliseconds) => (milliseconds / 1e3).toFixed(1));
    rows.push([
      `${name} [${computed}]`,
      ...seconds,
      `${(peerTime / time).toFixed(1)}x`,
      loss.toFixed(5),
      peerLoss.toFixed(5),
    ]);
    if (!(Math.abs(loss - peerLoss) <= AGREEMENT * peerLoss)) misses.push(`${name}: the losses differ`);
    if (peerTime < SPEEDUP * time) misses.push(`${name}: speed on the software adapter`);
  }
  return table(rows).join('\n');
}

try {
  console.log(await planAll());
  console.log(`\n${await computeAll()}\n\nA software adapter's times say nothing of a GPU's.`);
  for (const miss of misses) console.log(`Missed: ${miss}`);
  process.exitCode = misses.length > 0 ? 1 : 0;
} finally {
  await site.close();
  rmSync(folder, { recursive: true });
}
