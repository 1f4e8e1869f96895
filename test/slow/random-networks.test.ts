// One step on seeded random networks, from both of PyTorch's exporters, against PyTorch in float64.
// RANDOM_NETWORKS=1000-1999 takes those seeds. RANDOM_NETWORKS_FOLDER keeps their files, and uses them again.
import { mkdirSync } from 'node:fs';
import { beforeAll, describe, expect, test, type TestContext } from 'vitest';
import { range } from '../../graph/shapes/dims.js';
import { INSTRUCTION_SETS, withInstructionSet } from '../custom-ops/kernels/run.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { judge, requiresPython } from '../support/python.js';
import { readNetwork, readNotes, type Stepped } from '../support/random-networks.js';
import { useLab } from '../support/web/use-lab.js';
import { withTrainer } from '../training/models.js';

const { RANDOM_NETWORKS, RANDOM_NETWORKS_FOLDER } = process.env;
const [first, last = first] = (RANDOM_NETWORKS ?? '0-23').split('-').map(Number);
const seeds = range(first, last + 1);
const folder = RANDOM_NETWORKS_FOLDER ?? temporaryFolder();

async function check(
  seed: number,
  { skip }: TestContext,
  step: (network: ReturnType<typeof readNetwork>) => Promise<Stepped>,
) {
  const { description, badExport } = readNotes(folder, seed);
  if (badExport) skip(`PyTorch's export is at fault. ${badExport}`);
  const network = readNetwork(folder, seed);
  expect(network.faultsOf(await step(network)), description).toEqual([]);
}

describe('random networks', () => {
  if (requiresPython('torch', 'onnxscript', 'onnxruntime')) {
    beforeAll(async () => {
      mkdirSync(folder, { recursive: true });
      await judge('random_networks/record.py', folder, ...seeds.map(String));
    }, 60_000 * seeds.length);
  }

  test('are mostly exported as they are', () => {
    const bad = seeds.filter((seed) => readNotes(folder, seed).badExport);
    expect(bad.length).toBeLessThanOrEqual(Math.ceil(seeds.length / 5));
  });

  describe('on the CPU', () => {
    test.for(seeds)('seed %i', (seed, context) =>
      check(seed, context, ({ model, feeds, options }) =>
        withInstructionSet(INSTRUCTION_SETS[seed % INSTRUCTION_SETS.length], () =>
          withTrainer(model, options, async (trainer) => {
            const before = await trainer.parameters();
            const { loss } = await trainer.step(feeds);
            return { losses: [loss], weights: trainer.weights, before, after: await trainer.parameters() };
          }),
        ),
      ),
    );
  });

  describe('on WebGPU', () => {
    const { inPage } = useLab({ keepDevice: true });
    // A software adapter takes seconds to compile a network's shaders.
    test.for(RANDOM_NETWORKS ? seeds : seeds.slice(0, 5))('seed %i', (seed, context) =>
      check(seed, context, ({ model, feeds, options }) =>
        inPage((lab, given) => lab.trainOn(given.model, [given.feeds], given.options), {
          model,
          feeds,
          options,
        }),
      ),
    );
  });
});
