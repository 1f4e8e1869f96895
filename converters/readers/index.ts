import { InputError, quote } from '../../graph/errors.js';
import { decodeText, textEncodingOf } from '../../graph/files/encoding.js';
import { checkLimit } from '../../graph/files/limits.js';
import { readNpz } from '../../graph/files/npz.js';
import { readSafetensors } from '../../graph/files/safetensors.js';
import type { Model } from '../../graph/model.js';
import type { Network, Weights } from '../network/operator.js';
import { isCaffeNet, readCaffeNet, type CaffeOptions } from './caffe/net.js';
import { readExport, type ExportOptions } from './exported/read.js';
import { DIALECTS } from './graph-def/dialect.js';
import { readBinaryGraphDef, readGraphDef } from './graph-def/read.js';
import { identify, refuseForeignMessage, refuseForeignText, refuseSolver, type Format } from './identify.js';
import { parseText } from './protobuf/text.js';
import { isConfig } from './seetadet/config.js';
import { readSeetaDet } from './seetadet/read.js';
import { readCaffemodel } from './weights/caffemodel.js';
import { unnest } from './weights/nesting.js';
import { readPickle } from './weights/pickle.js';

export { writeGraphDef } from './graph-def/write.js';

/** A GraphDef heeds only `weights` and `dialect` here; the lowerings apply the rest. */
export type ReadOptions = CaffeOptions & ExportOptions;

export interface NetworkSource {
  kind: 'network';
  format: 'GraphDef' | 'Caffe' | 'SeetaDet';
  network: Network;
  /** Under the names that the network reads. */
  weights: Weights;
}

export type Source = NetworkSource | { kind: 'onnx'; model: Model; warnings: string[] };

const WEIGHT_READERS: Partial<Record<Format, { name: string; read: (bytes: Uint8Array) => Weights }>> = {
  pickle: { name: 'a pickle', read: readPickle },
  npz: { name: 'a zip archive such as .npz', read: readNpz },
  safetensors: { name: 'a safetensors file', read: (bytes) => readSafetensors(bytes).tensors },
  caffemodel: { name: 'a .caffemodel', read: readCaffemodel },
};

const LONGEST_SOLVER = 2 ** 16;

/** Reads a pickle, .caffemodel, .npz or safetensors file. Tensors share the memory of `bytes` where they can. */
export function readWeights(bytes: Uint8Array): Weights {
  const format = identify(bytes, 'The weights file');
  const reader = WEIGHT_READERS[format];
  if (reader) return reader.read(bytes);
  if (format === 'text')
    refuseSolver(decodeText(bytes.subarray(0, LONGEST_SOLVER), textEncodingOf(bytes)!), 'The weights file');
  const found = format === 'text' ? 'text, such as a graph' : format === 'onnx' ? 'an ONNX model' : 'a graph';
  throw new InputError(
    `The weights file is ${found}, not a pickle, .caffemodel, .npz or safetensors file. ` +
      'Are the graph and the weights swapped?',
  );
}

/** Reads a GraphDef of either release, a Caffe net, a SeetaDet config or an ONNX file, told apart by content. */
export function readSource(graph: Uint8Array | string, options: ReadOptions = {}): Source {
  if (options.dialect !== undefined && !DIALECTS.includes(options.dialect)) {
    throw new InputError(`The dialect must be '2019' or '2024', not ${quote(String(options.dialect))}.`);
  }
  if (typeof graph === 'string') return readText(graph, options);
  const format = identify(graph, 'The graph file');
  if (format === 'onnx') return { kind: 'onnx', ...readExport(graph, options) };
  const weightsFormat = WEIGHT_READERS[format];
  if (weightsFormat) {
    throw new InputError(
      `The graph file is ${weightsFormat.name}, which holds weights and not a graph. ` +
        'Are the graph and the weights swapped? Give the GraphDef, .prototxt or config first, and this with --weights.',
    );
  }
  checkLimit('graphBytes', graph.length);
  if (format === 'text') return readText(decodeText(graph, textEncodingOf(graph)!), options);
  return withWeights(readBinaryGraphDef(graph, options.dialect), options);
}

function readText(text: string, options: ReadOptions): Source {
  checkLimit('graphBytes', text.length);
  refuseForeignText(text, true, 'The graph');
  if (isConfig(text))
    return { kind: 'network', format: 'SeetaDet', ...readSeetaDet(text, options.weights ?? new Map()) };
  const message = parseText(text);
  if (isCaffeNet(message)) return { kind: 'network', format: 'Caffe', ...readCaffeNet(message, options) };
  refuseForeignMessage(message);
  return withWeights(readGraphDef(message, options.dialect), options);
}

function withWeights(network: Network, { weights = new Map() }: ReadOptions): NetworkSource {
  // Arguments such as `shape_like` and `dims_desc` name tensors too.
  const mentioned = (): Set<unknown> =>
    new Set(network.operators.flatMap(({ inputs, args }) => [inputs, ...args.values()].flat()));
  let wanted: Set<unknown> | undefined;
  const named = unnest(weights, (name) => (wanted ??= mentioned()).has(name));
  return { kind: 'network', format: 'GraphDef', network, weights: named };
}
