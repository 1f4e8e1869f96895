import { writeGraphDef } from '../../converters/readers/index.js';
import { readCaffeNet } from '../../converters/readers/caffe/net.js';
import { parseText } from '../../converters/readers/protobuf/text.js';
import type { Weights } from '../../converters/network/operator.js';
import { writeNpz } from '../../graph/files/npz.js';
import { writeSafetensors } from '../../graph/files/safetensors.js';
import { bytesOf, elementCount, type TensorData } from '../../graph/tensor/tensor.js';
import protobuf from 'protobufjs/minimal.js';

/** A Caffe net and its weights. */
export interface Net {
  prototxt: string;
  weights: Weights;
}

function noise(dims: number[]): TensorData {
  const data = new Float32Array(elementCount(dims));
  for (let i = 0; i < data.length; i++) data[i] = Math.random() - 0.5;
  return { type: 'float32', dims, data };
}

function layer(name: string, type: string, bottom: string, top: string, more = ''): string {
  return `layer { name: "${name}" type: "${type}" bottom: "${bottom}" top: "${top}" ${more} }\n`;
}

/** Residual blocks of four operators: convolution, batch norm, ReLU and sum. */
export function deepNet(operators: number): Net {
  const weights: Weights = new Map();
  let prototxt = 'input: "x0" input_shape { dim: [1, 4, 8, 8] }\n';
  for (let i = 0; i < operators / 4; i++) {
    const param = 'convolution_param { num_output: 4 kernel_size: 3 pad: 1 bias_term: false }';
    prototxt += layer(`conv${i}`, 'Convolution', `x${i}`, `h${i}`, param);
    prototxt += layer(`bn${i}`, 'BN', `h${i}`, `h${i}`);
    prototxt += layer(`relu${i}`, 'ReLU', `h${i}`, `h${i}`);
    prototxt += layer(`sum${i}`, 'Eltwise', `h${i}`, `x${i + 1}`, `bottom: "x${i}"`);
    weights.set(`conv${i}/param:0`, noise([4, 4, 3, 3]));
    for (const blob of [0, 1, 2, 3]) weights.set(`bn${i}/param:${blob}`, noise([4]));
  }
  return { prototxt, weights };
}

/** Fully connected layers of 25 MB each. */
export function heavyNet(megabytes: number): Net {
  const width = 2500;
  const weight = noise([width, width]);
  const weights: Weights = new Map();
  let prototxt = `input: "x0" input_shape { dim: [1, ${width}] }\n`;
  for (let i = 0; i < megabytes / 25; i++) {
    const param = `inner_product_param { num_output: ${width} bias_term: false }`;
    prototxt += layer(`fc${i}`, 'InnerProduct', `x${i}`, `x${i + 1}`, param);
    weights.set(`fc${i}/param:0`, weight);
  }
  return { prototxt, weights };
}

function graphDef(format: 'text' | 'binary'): (net: Net) => string | Uint8Array {
  return ({ prototxt }) => writeGraphDef(readCaffeNet(parseText(prototxt), {}).network, format);
}

export const GRAPH_WRITERS = {
  'text GraphDef': graphDef('text'),
  'binary GraphDef': graphDef('binary'),
  '.prototxt': ({ prototxt }: Net): string => prototxt,
};

const raw = (text: string): Buffer => Buffer.from(text, 'latin1');

/** An opcode, a length and that many bytes. */
function counted(opcode: string, bytes: Uint8Array): Uint8Array[] {
  return [raw(opcode), new Uint8Array(Uint32Array.of(bytes.length).buffer), bytes];
}

/** Python 3 has no bytes in protocol 2, so it writes them as text, half as large again. */
function pickle(protocol: 2 | 4): (weights: Weights) => Uint8Array {
  const data = (bytes: Uint8Array): Uint8Array[] =>
    protocol === 4
      ? counted('B', bytes)
      : [
          raw('c_codecs\nencode\n'),
          ...counted('X', Buffer.from(Buffer.from(bytes).toString('latin1'))),
          raw('U\x06latin1\x86R'),
        ];
  const entry = ([name, tensor]: [string, TensorData]): Uint8Array[] => [
    ...counted('X', Buffer.from(name)),
    raw(
      `cnumpy.core.multiarray\n_reconstruct\n)R(K\x01(${tensor.dims.map((size) => `I${size}\n`).join('')}t`,
    ),
    raw(`cnumpy\ndtype\nU\x02f${tensor.data.BYTES_PER_ELEMENT}\x85R\x89`),
    ...data(bytesOf(tensor)),
    raw('tbs'),
  ];
  return (weights) =>
    Buffer.concat([Uint8Array.of(0x80, protocol), raw('}'), ...[...weights].flatMap(entry), raw('.')]);
}

/** For nets with one blob in each layer. */
function caffemodel(weights: Weights): Uint8Array {
  const writer = protobuf.Writer.create();
  const field = (number: number): protobuf.Writer => writer.uint32(number * 8 + 2);
  for (const [name, tensor] of weights) {
    field(100).fork();
    field(1).string(name.split('/')[0]);
    field(7).fork();
    field(5).bytes(bytesOf(tensor));
    writer.ldelim().ldelim();
  }
  return writer.finish();
}

export const WEIGHTS_WRITERS = {
  pickle: pickle(4),
  'pickle, protocol 2 from Python 3': pickle(2),
  '.caffemodel': caffemodel,
  '.npz': writeNpz,
  safetensors: writeSafetensors,
};
