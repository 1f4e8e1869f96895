import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** As in `win32-x64`. */
export function platformName(): string {
  return `${process.platform}-${process.arch}`;
}

export type Binary = 'addon' | 'ops' | 'cuda' | 'mpi' | 'runtime';

/** The files' names on a platform. */
export function binariesOf(platform: string): Record<Binary, string> {
  const suffix = { darwin: '.dylib', win32: '.dll' }[platform.split('-')[0]] ?? '.so';
  return {
    addon: 'dragon_onnx.node',
    ops: `libdragon_onnx_ops${suffix}`,
    cuda: `libdragon_onnx_cuda${suffix}`,
    mpi: `libdragon_onnx_mpi${suffix}`,
    // A release's own copy of libonnxruntime.
    runtime: `libdragon_ort${suffix}`,
  };
}

export const BINARIES = binariesOf(platformName());

/** The same folder whether this file runs from the sources or from dist/. */
export function packageRoot(): string {
  let folder = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(folder, 'package.json')) && folder !== dirname(folder)) folder = dirname(folder);
  return folder;
}

export function findBinary(name: Binary): string | undefined {
  const override = process.env.DRAGON_ONNX_NATIVE_DIR;
  const root = packageRoot();
  const folders = [
    ...(override ? [resolve(override)] : []),
    join(root, 'build', 'Release'),
    join(root, 'prebuilds', platformName()),
  ];
  return folders.map((folder) => join(folder, BINARIES[name])).find(existsSync);
}

export function howToBuild(): string {
  return `run \`npm run build:native\` in ${packageRoot()}`;
}
