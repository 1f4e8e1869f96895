// Puts onnx-proto's one generated file into dist/. As a dependency it would bring 22 MB of an older protobufjs.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageFolder } from '../custom-ops/node/compile/build-cpu.js';
import { packageRoot } from '../custom-ops/node/native/binaries.js';
import { packageLicense } from './licenses.js';

const source = packageFolder('onnx-proto');
const out = join(packageRoot(), 'dist', 'graph', 'onnx');
const read = (...path: string[]): string => readFileSync(join(...path), 'utf8');

const code = read(source, 'dist', 'onnx.js')
  .replace('var $protobuf = require("protobufjs/minimal");', 'import $protobuf from "protobufjs/minimal.js";')
  .replace('module.exports = $root;', 'export default $root;');
if (/\brequire\(|\bmodule\.exports/.test(code))
  throw new Error('onnx-proto is no longer laid out as we expect.');
writeFileSync(join(out, 'onnx-proto.js'), `/*! ${packageLicense(source)}*/\n${code}`);

const types = read(source, 'dist', 'onnx.d.ts').replace(/\bLong\b/g, '$$protobuf.Long');
writeFileSync(join(out, 'onnx-proto.d.ts'), types);

for (const user of ['proto.js', 'proto.d.ts'])
  writeFileSync(join(out, user), read(out, user).replace("from 'onnx-proto'", "from './onnx-proto.js'"));
