// The notices that go with other people's code in a release.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { packageRoot } from '../custom-ops/node/native/binaries.js';

/** Where `pip install --target` puts what a release takes from PyPI. */
export const RELEASE_TOOLS = resolve(
  process.env.DRAGON_ONNX_RELEASE_TOOLS || join(homedir(), '.cache', 'dragon-onnx', 'release'),
);

/** Of onnxruntime's packages, only the one on PyPI holds them. */
export function findOnnxruntimeNotices(version: string): string | undefined {
  const notices = join(RELEASE_TOOLS, 'onnxruntime', 'ThirdPartyNotices.txt');
  return [notices, join(RELEASE_TOOLS, `onnxruntime-${version}.dist-info`)].every(existsSync)
    ? notices
    : undefined;
}

/** Its npm packages hold no licence file. Its terms are the same as ours. */
function onnxruntimeLicense(version: string): string {
  const terms = readFileSync(join(packageRoot(), 'LICENSE'), 'utf8');
  const notices = findOnnxruntimeNotices(version);
  return [
    `ONNX Runtime ${version}`,
    terms.replace(/^Copyright .*/m, 'Copyright (c) Microsoft Corporation').trim(),
    notices
      ? readFileSync(notices, 'utf8')
      : 'The notices of the libraries that it holds:\n' +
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

export function joinLicenses(licenses: string[]): string {
  return [...new Set(licenses)].join('\n---\n\n');
}
