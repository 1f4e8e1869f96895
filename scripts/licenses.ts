// The notices that go with other people's code in a release.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../custom-ops/node/native/binaries.js';

/** Its npm packages hold no licence file. Its terms are the same as ours. */
export function onnxruntimeLicense(version: string): string {
  const terms = readFileSync(join(packageRoot(), 'LICENSE'), 'utf8');
  return [
    `ONNX Runtime ${version}`,
    terms.replace(/^Copyright .*/m, 'Copyright (c) Microsoft Corporation').trim(),
    'The notices of the libraries that it holds:\n' +
      `https://github.com/microsoft/onnxruntime/blob/v${version}/ThirdPartyNotices.txt\n`,
  ].join('\n\n');
}

/** Of the npm package in `folder`. */
export function packageLicense(folder: string): string {
  const { name, version, license, author } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  if (name.startsWith('onnxruntime-')) return onnxruntimeLicense(version);
  const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
  const terms = file
    ? readFileSync(join(folder, file), 'utf8')
    : `${license}, by ${author?.name ?? author}\n`;
  return `${name} ${version}\n\n${terms}`;
}
