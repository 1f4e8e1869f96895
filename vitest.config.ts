import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

// For stock onnxruntime and the Python judges, which inherit it.
process.env.ORT_DISABLE_TELEMETRY ??= '1';

// `npm run test:cuda` cannot set it itself in a way that every shell takes.
if (process.env.npm_lifecycle_event === 'test:cuda') process.env.DRAGON_ONNX_TEST_DEVICE = 'cuda';

const SLOWEST = /\/(cuda-sanitizer|dragon-models|webgpu-\w+)\.test\.ts$/;

/** They stand beside their kin, and run with test/slow: each takes a minute in a browser, MPI, nvcc or PyTorch. */
const SLOW_ELSEWHERE = [
  'test/bench/networks.test.ts',
  'test/conformance/{onnx-backend,pytorch-exporter}.test.ts',
  'test/custom-ops/cuda/build.test.ts',
  'test/custom-ops/node/ranks/{hosts,mpi}.test.ts',
  'test/custom-ops/web/{conformance,differentiated,kernels,step,training}.test.ts',
  'test/entry-points/bundling.test.ts',
  'test/training/prepare/exporters.test.ts',
];

/** Without a cache vitest starts the longest files first, and a short but slow one would end the run alone. */
class SlowestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const isSlow = ({ moduleId }: TestSpecification): number => Number(SLOWEST.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isSlow(b) - isSlow(a));
  }
}

// The time-outs only catch hangs: speed is measured in bench/.
export default defineConfig({
  test: {
    // The default keeps one core free, which on two would double the time.
    maxWorkers: Math.max(availableParallelism() - 1, 2),
    sequence: { sequencer: SlowestFirst },
    projects: [
      {
        test: {
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ['test/package/**', 'test/release/**', 'test/slow/**', ...SLOW_ELSEWHERE],
          testTimeout: 120_000,
          hookTimeout: 300_000,
        },
      },
      // Real networks at real sizes, and whatever else takes minutes.
      {
        test: {
          name: 'slow',
          include: ['test/slow/*.test.ts', ...SLOW_ELSEWHERE],
          testTimeout: 600_000,
          hookTimeout: 900_000,
        },
      },
      // The tarball that `npm run release` has made, under emulators.
      {
        test: {
          name: 'release',
          include: ['test/release/*.test.ts'],
          testTimeout: 600_000,
          hookTimeout: 900_000,
        },
      },
      // Apart, because packing rebuilds the binaries that the other tests have loaded.
      {
        test: {
          name: 'package',
          include: ['test/package/*.test.ts'],
          testTimeout: 600_000,
          hookTimeout: 900_000,
        },
      },
    ],
  },
});
