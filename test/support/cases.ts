import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';
import { convert, type ConvertOptions } from '../../converters/convert.js';
import type { TensorType } from '../../graph/model.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';

export const CASES = fileURLToPath(new URL('../conformance/cases', import.meta.url));

/** Other people's models, which are not ours to commit. Tests skip where they are absent. */
export const PUBLIC_MODELS =
  process.env.DRAGON_ONNX_PUBLIC_MODELS ?? fileURLToPath(new URL('../../../shared/public', import.meta.url));

export type Tensors = Record<string, TensorData>;

export interface Case {
  /** Such as `loss/nll-sum`. */
  name: string;
  dialect: string;
  graph: string;
  weights: string | null;
  also?: [string, string | null][];
  caffe?: { graph: string; weights: string; tops: Record<string, string> };
  inputs: Tensors;
  outputs: Tensors;
  /** Replaces 1e-4. */
  tolerance?: number;
  /** Outputs whose rows come in no fixed order. */
  unordered_rows?: string[];
  /** By node type, the arguments that Dragon's exporter dropped. */
  lost?: Record<string, Record<string, number | string | number[]>>;
  /** What `Trainer.evaluate` and the exported file must give. */
  evaluate?: Tensors;
  loss: string | string[] | null;
  y?: string;
  gradients?: Tensors;
  state?: Tensors;
  training?: Record<string, { settings: Record<string, number>; losses: number[]; final: Tensors }>;
  /** The types and shapes of `inputs`, as `convert` takes them. */
  inputTypes: Record<string, TensorType>;
  path(file: string): string;
  read(file: string): Uint8Array;
}

/** Large files are stored as `NAME.gz`. */
export function readCaseFile(path: string): Buffer {
  return existsSync(path) ? readFileSync(path) : gunzipSync(readFileSync(`${path}.gz`));
}

/** Parses JSON, turning each `{type, dims, data}` into a tensor. */
export function readTensorJson(path: string) {
  return JSON.parse(readCaseFile(path).toString(), (_, value) =>
    Array.isArray(value?.data) && value.dims ? tensorOf(value.type, value.dims, value.data) : value,
  );
}

export function loadCase(name: string, root = CASES): Case {
  const path = (file: string) => join(root, name, file);
  const recorded = readTensorJson(path('case.json'));
  const inputs = Object.entries<TensorData>(recorded.inputs);
  return {
    ...recorded,
    name,
    inputTypes: Object.fromEntries(inputs.map(([input, { type, dims }]) => [input, { type, dims }])),
    path,
    read: (file) => new Uint8Array(readCaseFile(path(file))),
  };
}

function casesIn(root: string, group: string): Case[] {
  return readdirSync(join(root, group))
    .filter((name) => ['case.json', 'case.json.gz'].some((file) => existsSync(join(root, group, name, file))))
    .map((name) => loadCase(`${group}/${name}`, root));
}

export function loadCases(...groups: string[]): Case[] {
  return groups.flatMap((group) => casesIn(CASES, group));
}

/** Empty where the public models are absent. */
export function loadPublicCases(group: string): Case[] {
  return existsSync(join(PUBLIC_MODELS, group)) ? casesIn(PUBLIC_MODELS, group) : [];
}

/** Converts a case's files, or one of its other pairs. */
export function convertCase(
  recorded: Case,
  options: ConvertOptions = {},
  [graph, weights] = [recorded.graph, recorded.weights],
) {
  return convert(recorded.read(graph!), {
    weights: weights ? recorded.read(weights) : undefined,
    ...options,
  });
}
