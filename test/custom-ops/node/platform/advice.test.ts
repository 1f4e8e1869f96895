// Each platform is simulated: what Node says of it, and which binaries it would find.
import { afterEach, expect, it, vi } from 'vitest';

const NODE = '../../../../custom-ops/node';
const real = { platform: process.platform, arch: process.arch };
const become = (facts: object) =>
  Object.entries(facts).forEach(([name, value]) => Object.defineProperty(process, name, { value }));

interface Machine {
  libc?: string;
  processor?: string;
  /** Whether onnxruntime-node has a library for it. */
  runtime?: boolean;
  /** Whether there are binaries of ours, which do not load. */
  binaries?: boolean;
}

async function on(name: string, { libc = 'glibc', processor = '', runtime = true, binaries }: Machine = {}) {
  const mock = (module: string, replaced: object) =>
    vi.doMock(module, async (original) => ({ ...(await original<object>()), ...replaced }));
  vi.resetModules();
  vi.stubEnv('DRAGON_ONNX_TRIAL', 'off');
  mock('detect-libc', { familySync: () => libc });
  mock('node:os', { cpus: () => [{ model: processor }] });
  mock(`${NODE}/native/binaries.js`, {
    findBinary: (kind) => (binaries && kind !== 'mpi' ? '/none.node' : undefined),
  });
  mock(`${NODE}/native/onnxruntime.js`, {
    findRuntimeLibrary: () => (runtime ? 'library' : undefined),
    loadStock() {},
  });
  const [{ runtimeInfo }, { howToGetMpi }] = [
    await import(`${NODE}/runtime-info.js`),
    await import(`${NODE}/platform/advice.js`),
  ];
  const [platform, arch] = name.split('-');
  become({ platform, arch });
  return { ...runtimeInfo(), mpi: howToGetMpi() };
}

afterEach(() => {
  become(real);
  vi.unstubAllEnvs();
});

const FUTILE = /build:native|npm install onnxruntime-node/;

it.each<[string, Machine, RegExp]>([
  ['linux-x64', { libc: 'musl', binaries: true }, /^onnxruntime .* need glibc.*Alpine.*node:22-slim/],
  ['linux-arm64', { libc: 'musl' }, /Alpine/],
  ['linux-x64', { libc: 'musl', runtime: false }, /Alpine/],
  [
    'darwin-x64',
    { runtime: false, processor: 'Intel(R) Core(TM) i7' },
    /no binary for Intel Macs.*container/,
  ],
  ['darwin-x64', { runtime: false, processor: 'Apple M2' }, /Rosetta.*arm64 Node/],
  ['win32-x64', {}, /not built.*tarball that `npm run release` makes/],
  ['win32-x64', { binaries: true }, /do not load.*Visual C\+\+ runtime/s],
  ['win32-arm64', {}, /Windows on Arm.*WSL/],
  ['freebsd-x64', { runtime: false }, /no binary for freebsd-x64/],
])('%s with %j is not told to build or install in vain', async (platform, machine, advice) => {
  const { notice } = await on(platform, machine);
  expect(notice).toMatch(advice);
  expect(notice).not.toMatch(FUTILE);
});

it.each([
  [
    'darwin-arm64',
    /xcode-select --install.*brew install cmake.*build:native/,
    /Macs have no CUDA.*webgpu/,
    /brew/,
  ],
  ['linux-arm64', /CMake.*build:native/, /no CUDA provider for linux-arm64.*webgpu/, /libopenmpi-dev/],
  ['win32-x64', /tarball/, /WSL 2.*webgpu/, /WSL.*--workers/],
])('%s is told its own way to the kernels, a GPU and MPI', async (platform, kernels, gpu, mpi) => {
  const matching = (pattern: RegExp) => expect.stringMatching(pattern);
  expect(await on(platform)).toMatchObject({
    notice: matching(kernels),
    cudaProblems: [matching(gpu)],
    mpi: matching(mpi),
  });
});
