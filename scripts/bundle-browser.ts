// Makes dist/browser/: a folder that a plain page can import from, with no bundler.
import { build, type Metafile, type Plugin } from 'esbuild';
import { copyFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { packageRoot } from '../custom-ops/node/native/binaries.js';
import { joinLicenses, packageLicense } from './licenses.js';

const root = packageRoot();
const out = join(root, 'dist', 'browser');
const runtimeFolder = dirname(createRequire(import.meta.url).resolve('onnxruntime-web'));

/** The builds of onnxruntime-web, by the name under which we import them. */
const RUNTIMES: Record<string, { script: string; binary: string }> = {
  'onnxruntime-web/webgpu': {
    script: 'ort.webgpu.bundle.min',
    binary: 'ort-wasm-simd-threaded.asyncify.wasm',
  },
  '#onnxruntime-wasm': { script: 'ort.wasm.bundle.min', binary: 'ort-wasm-simd-threaded.wasm' },
};

/** They stay files of their own, since each finds its binary and starts its threads by its own URL. */
const runtimesBeside: Plugin = {
  name: 'runtimes-beside',
  setup(bundler) {
    bundler.onResolve({ filter: /onnxruntime-w/ }, ({ path }) => ({
      path: `./${RUNTIMES[path].script}.js`,
      external: true,
    }));
  },
};

function licensesOf({ inputs }: Metafile): string {
  const packages = Object.keys(inputs).flatMap(
    (path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? [],
  );
  const folders = [root, ...[...new Set(packages)].map((folder) => join(root, folder))];
  return joinLicenses(folders.map(packageLicense));
}

rmSync(out, { recursive: true, force: true });
const { metafile } = await build({
  absWorkingDir: root,
  entryPoints: ['browser.ts'],
  outfile: join(out, 'dragon-onnx.js'),
  bundle: true,
  format: 'esm',
  target: 'es2022',
  minify: true,
  keepNames: true,
  metafile: true,
  plugins: [runtimesBeside],
});
for (const { script, binary } of Object.values(RUNTIMES)) {
  // Not every server knows the type of an .mjs file.
  copyFileSync(join(runtimeFolder, `${script}.mjs`), join(out, `${script}.js`));
  copyFileSync(join(runtimeFolder, binary), join(out, binary));
}
writeFileSync(join(out, 'LICENSES.txt'), licensesOf(metafile));
