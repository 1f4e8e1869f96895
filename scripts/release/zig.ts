// Cross builds. zig is one clang for every target, and brings each one's C and C++ libraries.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { buildCpu } from '../../custom-ops/node/compile/build-cpu.js';

export const ZIG_VERSION = '0.17.1';

interface Target {
  /** With the oldest system that the binaries load on. */
  triple: string;
  /** As CMake names them. */
  system: string;
  processor: string;
  /** Of the libraries that are linked in beside libc++, from zig's folder of libraries. */
  licenses: string[];
}

export const CROSS_TARGETS: Record<string, Target> = {
  'linux-arm64': {
    triple: 'aarch64-linux-gnu.2.28',
    system: 'Linux',
    processor: 'aarch64',
    licenses: ['libunwind/LICENSE.TXT'],
  },
  'win32-x64': {
    triple: 'x86_64-windows-gnu',
    system: 'Windows',
    processor: 'AMD64',
    licenses: ['libunwind/LICENSE.TXT', 'libc/mingw/COPYING'],
  },
  'darwin-arm64': { triple: 'aarch64-macos.13.0', system: 'Darwin', processor: 'arm64', licenses: [] },
};

/** Puts them in `<out>/Release`. */
export function crossBuild(zig: string, platform: string, out: string, jobs: string): void {
  const { triple, system, processor } = CROSS_TARGETS[platform];
  mkdirSync(out, { recursive: true });
  // CMake wants each tool to be a program of its own.
  const tool = (name: string, flags: string = ''): string => {
    const path = join(out, `zig-${name}`);
    const script = `#!/bin/sh\nexec '${zig.replaceAll("'", "'\\''")}' ${name} ${flags} "$@"\n`;
    writeFileSync(path, script, { mode: 0o755 });
    return path;
  };
  const variables = {
    CMAKE_SYSTEM_NAME: system,
    CMAKE_SYSTEM_PROCESSOR: processor,
    // zig compiles its libraries anew for each set of these flags, so CMake's own tests get them too.
    CMAKE_CXX_COMPILER: tool('c++', `-target ${triple} -O3 -fPIC -s`),
    CMAKE_AR: tool('ar'),
    CMAKE_RANLIB: tool('ranlib'),
    // Else a Mac's libraries would name the folder that they were built in.
    ...(system === 'Darwin' && { CMAKE_BUILD_WITH_INSTALL_NAME_DIR: 'ON', CMAKE_INSTALL_NAME_DIR: '@rpath' }),
    // zig has a cache of its own.
    CMAKE_CXX_COMPILER_LAUNCHER: '',
    CMAKE_DISABLE_PRECOMPILE_HEADERS: 'ON',
    DRAGON_ONNX_MPI: 'OFF',
  };
  buildCpu({ out, jobs, define: Object.entries(variables).map((entry) => entry.join('=')) });
}

export function zigLicenses(zig: string, platform: string): string[] {
  const folder = resolve(/lib_dir\W+?"(.+)"/.exec(execFileSync(zig, ['env'], { encoding: 'utf8' }))![1]);
  return [
    '../LICENSE',
    'libcxx/LICENSE.TXT',
    'libcxxabi/LICENSE.TXT',
    ...CROSS_TARGETS[platform].licenses,
  ].map((file) => `zig ${ZIG_VERSION}, ${join('lib', file)}\n\n${readFileSync(join(folder, file), 'utf8')}`);
}
