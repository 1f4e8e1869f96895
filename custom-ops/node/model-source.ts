// Reads the model that a session is made from, and checks that this release can run it.
import { dirname, isAbsolute, join, resolve } from 'node:path';
import type { ExternalDataFileType, FileType } from 'onnxruntime-common';
import protobuf from 'protobufjs/minimal.js';
import { InputError, quote } from '../../graph/errors.js';
import { readFileBytes } from '../../graph/files/node-files.js';
import type { Model } from '../../graph/model.js';
import { readModelOfAnySize } from '../../graph/onnx/external-data.js';
import { ModelProto, type Onnx } from '../../graph/onnx/proto.js';
import { ANY_VERSION, DOMAIN_VERSION, isCustomDomain } from '../definitions/index.js';
import { privateCopy } from './native/private-memory.js';

export interface ModelSource {
  bytes: Uint8Array;
  /** For messages. */
  label: string;
  /** Absolute. External data that is not given below lies beside it. */
  path?: string;
  externalData: { path: string; data: Uint8Array }[];
}

const GRAPH_TAG = (7 << 3) | 2;
const OPSET_IMPORT_TAG = (8 << 3) | 2;

/** Steps over the graph, which is nearly all of the file. Undefined for what is not a whole model. */
function opsetImports(bytes: Uint8Array): Onnx.IOperatorSetIdProto[] | undefined {
  const imports: Onnx.IOperatorSetIdProto[] = [];
  let hasGraph = false;
  try {
    for (const reader = protobuf.Reader.create(bytes); reader.pos < reader.len;) {
      const start = reader.pos;
      const tag = reader.uint32();
      reader.skipType(tag & 7);
      hasGraph ||= tag === GRAPH_TAG;
      if (tag === OPSET_IMPORT_TAG)
        imports.push(...ModelProto.decode(bytes.subarray(start, reader.pos)).opsetImport);
    }
  } catch {
    return undefined;
  }
  return hasGraph ? imports : undefined;
}

export function isOrtFormat(bytes: Uint8Array): boolean {
  return Buffer.from(bytes.subarray(4, 8)).toString() === 'ORTM';
}

/** onnxruntime would run our kernels on any version of our domains. */
function checkModel(bytes: Uint8Array, label: string): void {
  if (isOrtFormat(bytes)) return;
  const imports = opsetImports(bytes);
  if (!imports) {
    throw new InputError(
      `${label} is not a whole ONNX model. If it is a Dragon or Caffe graph, convert it first.`,
    );
  }
  const other = imports.find(
    ({ domain, version }) =>
      isCustomDomain(domain!) && ![DOMAIN_VERSION, ANY_VERSION].includes(Number(version)),
  );
  if (!other) return;
  throw new InputError(
    `${label} uses version ${other.version} of ${other.domain}, and this release has version ${DOMAIN_VERSION}. ` +
      'Upgrade dragon-onnx, or convert the model again.',
  );
}

/** Never the caller's own memory, which could be transferred while a session is made from it in the background. */
async function bytesOfFile(file: FileType): Promise<Uint8Array> {
  if (typeof file === 'string') return readFileBytes(file);
  if (file instanceof Blob) return new Uint8Array(await file.arrayBuffer());
  return privateCopy(file, 'The model or its external data');
}

export async function readModelSource(
  model: string | Uint8Array,
  externalFiles: readonly ExternalDataFileType[] = [],
): Promise<ModelSource> {
  const isPath = typeof model === 'string';
  const bytes = await bytesOfFile(model);
  const label = isPath ? quote(model) : 'The model';
  checkModel(bytes, label);
  const externalData = await Promise.all(
    externalFiles.map(async (file) => {
      const { path, data } = typeof file === 'string' ? { path: file, data: file } : file;
      return { path, data: await bytesOfFile(data) };
    }),
  );
  return { bytes, label, externalData, path: isPath ? resolve(model) : undefined };
}

/** All of a model's external data, for a runtime that cannot open files. */
export async function withNeighbourFiles({
  bytes,
  path,
  label,
  externalData,
}: ModelSource): Promise<ModelSource['externalData']> {
  if (!path || isOrtFormat(bytes)) return externalData;
  const entries = ModelProto.decode(bytes).graph!.initializer!.flatMap((tensor) => tensor.externalData!);
  const locations = new Set(entries.filter(({ key }) => key === 'location').map(({ value }) => value!));
  externalData.forEach((given) => locations.delete(given.path));
  const neighbours = [...locations].map(async (location) => {
    if (isAbsolute(location) || location.split(/[/\\]/).includes('..')) {
      throw new InputError(
        `${label} names the file ${quote(location)}, outside its folder. Keep its data beside it.`,
      );
    }
    return { path: location, data: await readFileBytes(join(dirname(path), location)) };
  });
  return [...externalData, ...(await Promise.all(neighbours))];
}

/** The model at a path or in memory, with its external data. */
export async function readWholeModel(model: string | Uint8Array): Promise<Model> {
  const source = await readModelSource(model);
  return readModelOfAnySize(source.bytes, await withNeighbourFiles(source));
}
