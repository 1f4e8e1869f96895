// Writes graph.pbtxt and weights.pkl: the untrained detector, as Dragon saves a model.
// Run it with `npx tsx models/digit-detector/make-files.ts`.
import { writeFileSync } from 'node:fs';
import { DragonGraph } from '../../converters/dragon-graph/dragon-graph.js';
import { randomStream } from '../../data/random.js';
import { bytesOf, elementCount, tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { CLASS_COUNT } from './digits.js';

/** One level, with one anchor in each cell, from which the distances to a box's sides are predicted. */
const DECODER = { strides: [8], ratios: [1], scales: [0.7], transform_type: 'linear' };
const KERNEL = 3;
const HEAD_DEVIATION = 0.01;
/** Starting every class this unlikely keeps the many empty cells from swamping the first steps. */
const CLASS_PRIOR = 0.01;

const graph = new DragonGraph('digit_detector', { phase: 'train' });
const random = randomStream(1);

function weight(name: string, dims: number[], draw: () => number): string {
  return graph.weight(name, tensorOf('float32', dims, Array.from({ length: elementCount(dims) }, draw)));
}

function filters(layer: string, inputs: number, outputs: number, deviation: number): string {
  const uniform = (): number => (2 * random() - 1) * Math.sqrt(3) * deviation;
  return weight(`${layer}.weight`, [outputs, inputs, KERNEL, KERNEL], uniform);
}

function block(index: number, x: string, inputs: number, outputs: number, strides: number): string {
  const name = `conv${index}`;
  const kernel = filters(name, inputs, outputs, Math.sqrt(1 / (inputs * KERNEL ** 2)));
  const convolved = graph.conv2d([x, kernel], {
    name,
    numOutput: outputs,
    kernelShape: KERNEL,
    pads: 1,
    strides,
  });
  const normalised = graph.syncBatchNorm(convolved, { name: `bn${index}`, numFeatures: outputs });
  return graph.relu(normalised, { name: `relu${index}` });
}

function head(name: string, x: string, inputs: number, fields: number, bias: number): string {
  const parameters = [
    filters(name, inputs, fields, HEAD_DEVIATION),
    weight(`${name}.bias`, [fields], () => bias),
  ] as const;
  const maps = graph.conv2d([x, ...parameters], { name, numOutput: fields, kernelShape: KERNEL, pads: 1 });
  return graph.reshape(maps, { name: `${name}_by_anchor`, dims: [0, fields, -1] });
}

function describeDetector(): void {
  let x = block(1, graph.input('image'), 1, 16, 2);
  x = block(2, x, 16, 32, 2);
  x = block(3, x, 32, 32, 1);
  x = graph.dropBlock2d(x, { name: 'drop', blockSize: 3, keepProb: 0.95, decrement: 0.0002 });
  x = block(4, x, 32, 64, 2);
  x = block(5, x, 64, 64, 1);
  const logits = head('classes', x, 64, CLASS_COUNT, Math.log(CLASS_PRIOR / (1 - CLASS_PRIOR)));
  const scores = graph.sigmoid(graph.transpose(logits, { perm: [0, 2, 1] }), { name: 'scores' });
  // The box loss is the larger, and telling digits apart is the harder task.
  const [damped] = graph.operator('IdentityScale', [x], { name: 'damped', scale: 0.15 });
  const deltas = head('boxes', damped, 64, 4, 1);
  const [rows] = graph.operator('DenseDecoder', [scores, deltas, 'im_info', 'grid_info'], {
    ...DECODER,
    name: 'detections',
  });
  graph.output(rows);
}

/** A dict of float32 NumPy arrays, in pickle's protocol 3. */
function pickled(weights: ReadonlyMap<string, TensorData>): Buffer {
  const code = (opcodes: string): Buffer => Buffer.from(opcodes, 'latin1');
  const int32 = (value: number): Buffer => Buffer.from(Int32Array.of(value).buffer);
  const sized = (opcode: string, bytes: Uint8Array): Uint8Array[] => [
    code(opcode),
    int32(bytes.length),
    bytes,
  ];
  const text = (value: string): Uint8Array[] => sized('X', Buffer.from(value));
  const emptyArray = code('cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85C\x01b\x87R');
  const float32 = [
    code('cnumpy\ndtype\n'),
    ...text('f4'),
    code('\x89\x88\x87R(K\x03'),
    ...text('<'),
    code('NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\0tb'),
  ];
  const entries = [...weights].flatMap(([name, tensor]) => {
    const shape = [code('('), ...tensor.dims.flatMap((size) => [code('J'), int32(size)]), code('t')];
    const state = [
      code('(K\x01'),
      ...shape,
      ...float32,
      code('\x89'),
      ...sized('B', bytesOf(tensor)),
      code('tb'),
    ];
    return [...text(name), emptyArray, ...state];
  });
  return Buffer.concat([code('\x80\x03}('), ...entries, code('u.')]);
}

describeDetector();
writeFileSync(new URL('graph.pbtxt', import.meta.url), graph.toGraphDef());
writeFileSync(new URL('weights.pkl', import.meta.url), pickled(graph.weights));
