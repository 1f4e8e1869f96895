import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { binariesOf } from '../../custom-ops/node/native/binaries.js';
import { run, scratch, symbolsAboveFloor } from '../package/user.js';
import { requiresTarball, TARBALL } from './tarball.js';

const prebuilds = join(scratch, 'package/prebuilds');
const read = (...path: string[]) => readFileSync(join(prebuilds, ...path));

if (requiresTarball()) beforeAll(() => void run(scratch, 'tar', ['xf', TARBALL]));

it('is under 80 MB', () => expect(statSync(TARBALL).size).toBeLessThan(80e6));

it.each([
  [
    'linux-x64',
    ['cuda', 'mpi', 'runtime'],
    ['ONNX Runtime', 'THIRD PARTY SOFTWARE NOTICES', 'NVIDIA CUDA Runtime'],
  ],
  ['linux-arm64', [], ['LLVM']],
  ['win32-x64', [], ['LLVM', 'mingw']],
  ['darwin-arm64', [], ['LLVM']],
] as const)('has the binaries for %s, and their notices', (platform, more, holders) => {
  const files = (['addon', 'ops', ...more] as const).map((name) => binariesOf(platform)[name]);
  expect(readdirSync(join(prebuilds, platform)).sort()).toEqual([...files, 'LICENSES.txt'].sort());
  for (const holder of ['node-addon-api', ...holders])
    expect(`${read(platform, 'LICENSES.txt')}`).toContain(holder);
});

it("has onnxruntime's notices beside the browser bundle", () =>
  expect(`${read('../dist/browser/LICENSES.txt')}`).toContain('THIRD PARTY SOFTWARE NOTICES'));

it.each(['linux-x64', 'linux-arm64'])('needs no newer Linux than onnxruntime does, on %s', (platform) =>
  expect(symbolsAboveFloor(join(prebuilds, platform))).toEqual([]),
);

/** The load commands of a 64-bit Mach-O file, by their codes. */
function loadCommands(file: Buffer): [number, Buffer][] {
  let offset = 32;
  return Array.from({ length: file.readUInt32LE(16) }, () => {
    const command = file.subarray(offset, (offset += file.readUInt32LE(offset + 4)));
    return [command.readUInt32LE(0), command];
  });
}

const [SYMTAB, N_TYPE] = [0x2, 0xe];

function symbolsOf(file: Buffer, symtab: Buffer) {
  const [table, count, strings] = [8, 12, 16].map((offset) => symtab.readUInt32LE(offset));
  return Array.from({ length: count }, (_, i) => {
    const start = strings + file.readUInt32LE(table + 16 * i);
    return {
      name: file.toString('utf8', start, file.indexOf(0, start)),
      isDefined: (file[table + 16 * i + 4] & N_TYPE) !== 0,
      library: file[table + 16 * i + 7],
    };
  });
}

// They cannot be run here.
it.each([
  ['addon', 'napi_register_module_v1'],
  ['ops', 'RegisterCustomOps'],
] as const)("the Mac's %s is signed, for arm64 and macOS 13, and needs only the system", (name, entry) => {
  const [ARM64, LOAD_DYLIB, CODE_SIGNATURE, BUILD_VERSION] = [0x0100000c, 0xc, 0x1d, 0x32];
  const file = read('darwin-arm64', binariesOf('darwin-arm64')[name]);
  const of = (code: number) =>
    loadCommands(file).flatMap(([found, command]) => (found === code ? [command] : []));
  expect(file.readUInt32LE(4)).toBe(ARM64);
  expect(of(CODE_SIGNATURE)).toHaveLength(1);
  expect(of(BUILD_VERSION)[0].readUInt32LE(12)).toBe(13 << 16);
  expect(of(LOAD_DYLIB).map((command) => command.toString('utf8', 24).replace(/\0+$/, ''))).toEqual([
    '/usr/lib/libSystem.B.dylib',
  ]);
  const symbols = symbolsOf(file, of(SYMTAB)[0]);
  expect(symbols).toContainEqual({ name: `_${entry}`, isDefined: true, library: 0 });
  // The linker lets any missing symbol through, to be looked for as the file loads.
  const unresolved = symbols.filter(({ isDefined, library }) => !isDefined && library !== 1);
  expect(unresolved.length > 0).toBe(name === 'addon');
  expect(unresolved.filter((symbol) => !/^_(napi|node_api)_/.test(symbol.name))).toEqual([]);
});
