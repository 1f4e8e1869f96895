import { gzipSync } from 'node:zlib';
import { describe, it } from 'vitest';
import { readSource, readWeights } from '../../../converters/readers/index.js';
import { writeNpy } from '../../../graph/files/npy.js';
import { writeSafetensors } from '../../../graph/files/safetensors.js';
import { zeros } from '../../../graph/tensor/tensor.js';
import { loadCase } from '../../support/cases.js';
import { bytes, expectRefusal, field, fixture } from './support.js';

const detector = loadCase('nets/detector');
const graphs = {
  'a text graph': detector.read('graph.metatxt'),
  'a binary graph': detector.read('graph.pb'),
  'a binary graph of 2024': loadCase('modern/conv').read('graph.pb'),
  'a .prototxt': detector.read('net.prototxt'),
  'an ONNX file': loadCase('exported/group-norm-aten').read('model.onnx'),
};
const weights = {
  'a pickle': detector.read('weights.bin'),
  'a text pickle': fixture('python2-protocol0.pkl'),
  'a .caffemodel': detector.read('net.caffemodel'),
  'a .npz': fixture('compressed.npz'),
  safetensors: writeSafetensors(readWeights(fixture('stored.npz'))),
};

describe('swapped files', () => {
  it.each(Object.entries(graphs))('%s as weights', (_, file) => {
    expectRefusal(() => readWeights(file), /swapped/);
  });

  it.each(Object.entries(weights))('%s as a graph', (_, file) => {
    expectRefusal(() => readSource(file), /swapped/);
  });
});

describe('truncated files', () => {
  const cuts = (file: Uint8Array) => [0.3, 0.5, 0.9].map((part) => file.slice(0, part * file.length));

  it.each(Object.entries(graphs))('%s', (_, file) => {
    for (const cut of cuts(file)) expectRefusal(() => readSource(cut), /truncated|not a whole/);
  });

  it.each(Object.entries(weights))('%s', (_, file) => {
    for (const cut of cuts(file)) expectRefusal(() => readWeights(cut), /truncated/);
  });
});

describe('foreign files', () => {
  it.each<[RegExp, Uint8Array]>([
    [/is empty/, bytes('')],
    [/is empty/, bytes('\xef\xbb\xbf \r\n')],
    [
      /Git LFS pointer.*git lfs pull/,
      bytes('version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n'),
    ],
    [/web page/, bytes('\n<!DOCTYPE html><html>')],
    [/JSON/, bytes('{"nodes": []}')],
    [/gzip/, gzipSync(graphs['a text graph'])],
    [/PNG/, bytes('\x89PNG\r\n\x1a\n')],
    [/HDF5/, bytes('\x89HDF\r\n\x1a\n')],
    [/\.npy file/, writeNpy(zeros('float32', [1]))],
    [/not a Dragon, Caffe, ONNX or NumPy file/, new Uint8Array(100)],
    [/Caffe solver.*--solver/, bytes('# LeNet\nnet: "train.prototxt"\nbase_lr: 0.01')],
    [/solver's state/, Buffer.concat([field(1, 5000), field(2, 'lenet_iter_5000.caffemodel')])],
    [
      /mean file.*--mean/,
      Buffer.concat([...[1, 2, 3, 4].map((size) => field(size, 1)), field(5, Float32Array.of(9))]),
    ],
    [/mean file.*--mean/, Buffer.concat([field(5, Float32Array.of(9)), field(7, field(1, 1))])],
  ])('%s, in either place', (message, file) => {
    expectRefusal(() => readSource(file), message);
    expectRefusal(() => readWeights(file), message);
  });

  it.each([
    [/Caffe solver.*'net'.*--solver/, 'net: "train.prototxt"\nbase_lr: 0.01'],
    [/Caffe solver.*'net_param'.*--solver/, 'base_lr: 0.01\nnet_param { layer { type: "ReLU" } }'],
    [/TensorFlow/, 'node { name: "x" op: "Placeholder" }'],
    [/no operators/, '# nothing yet\nname: "net"'],
    [/name of a file/, 'models/graph.pbtxt'],
  ])('%s, as a graph', (message, text) => {
    expectRefusal(() => readSource(text), message);
  });
});

describe('limits', () => {
  it('refuses a graph of over 64 MiB without parsing it', () => {
    expectRefusal(() => readSource(new Uint8Array(2 ** 26 + 1).fill(0x61)), /67,108,864 bytes of graph/);
  });
});
