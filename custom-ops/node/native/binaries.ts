import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const LIBRARY_SUFFIX = process.platform === 'darwin' ? '.dylib' : '.so';

export const BINARIES = {
  addon: 'dragon_onnx.node',
  ops: `libdragon_onnx_ops${LIBRARY_SUFFIX}`,
  cuda: `libdragon_onnx_cuda${LIBRARY_SUFFIX}`,
  mpi: `libdragon_onnx_mpi${LIBRARY_SUFFIX}`,
  /** A release's own copy of libonnxruntime. */
  runtime: `libdragon_ort${LIBRARY_SUFFIX}`,
} as const;

/** The same folder whether this file runs from the sources or from dist/. */
export function packageRoot(): string {
  let folder = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(folder, 'package.json')) && folder !== dirname(folder)) folder = dirname(folder);
  return folder;
}

export function findBinary(name: keyof typeof BINARIES): string | undefined {
  const override = process.env.DRAGON_ONNX_NATIVE_DIR;
  const root = packageRoot();
  const folders = [
    ...(override ? [resolve(override)] : []),
    join(root, 'build', 'Release'),
    join(root, 'prebuilds', `${process.platform}-${process.arch}`),
  ];
  return folders.map((folder) => join(folder, BINARIES[name])).find(existsSync);
}

export function howToBuild(): string {
  return `run \`npm run build:native\` in ${packageRoot()}`;
}
