import { zipSync } from 'fflate';
import { describe, expect, it } from 'vitest';
import { DATA_TYPES, type DataType } from '../../../graph/tensor/data-type.js';
import { concatBytes } from '../../../graph/files/bytes.js';
import { readNpy, writeNpy } from '../../../graph/files/npy.js';
import { readNpz, writeNpz } from '../../../graph/files/npz.js';
import { readSafetensors, writeSafetensors } from '../../../graph/files/safetensors.js';
import { listZip, readZipEntry } from '../../../graph/files/zip.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import { bytes, expectRefusal, fixture, plain } from './support.js';

const tensors = new Map([
  ...Object.keys(DATA_TYPES).map((type) => [type, tensorOf(type as DataType, [3], [1, 0, 1])] as const),
  ['__proto__', tensorOf('float32', [], [7])],
  ['层/param:0', zeros('float32', [0, 2])],
]);

describe('.npy', () => {
  it('is written byte for byte as NumPy writes it', () => {
    const archive = fixture('stored.npz');
    for (const entry of listZip(archive)) {
      const file = readZipEntry(archive, entry);
      expect(writeNpy(readNpy(file))).toEqual(file);
    }
  });

  it('refuses a shape larger than its data', () => {
    const header = "{'descr': '<f4', 'fortran_order': True, 'shape': (1000000L, 1000000L), }\n";
    const file = bytes(`\x93NUMPY\x01\0${String.fromCharCode(header.length)}\0${header}`);
    expectRefusal(() => readNpy(file), /needs 4000000000000 bytes and has 0/);
  });
});

describe('.npz', () => {
  it('gives back what was written', () => {
    expect(plain(readNpz(writeNpz(tensors)))).toEqual(plain(tensors));
    expect(readNpz(writeNpz(new Map())).size).toBe(0);
  });

  it('notices a changed value', () => {
    const file = writeNpz(new Map([['w', zeros('float32', [100])]]));
    file[300] = 1;
    expectRefusal(() => readNpz(file), /'w.npy' fails its checksum/);
  });

  it('does not believe the size of a compressed entry', () => {
    const file = zipSync({ 'w.npy': writeNpy(zeros('uint8', [1000])) });
    const directory = Buffer.from(file).indexOf('PK\x01\x02');
    new DataView(file.buffer).setUint32(directory + 24, 0xfffffff0, true);
    expectRefusal(() => readNpz(file), /'w.npy' fails its checksum/);
  });

  it('names other archives', () => {
    expectRefusal(() => readNpz(zipSync({ 'archive/data.pkl': bytes('.') })), /PyTorch checkpoint/);
    expectRefusal(() => readNpz(zipSync({ 'net.caffemodel': bytes('.') })), /holds 'net.caffemodel'/);
  });
});

describe('safetensors', () => {
  const file = (header: object, data: string) => {
    const json = JSON.stringify(header);
    return bytes(`${String.fromCharCode(json.length)}\0\0\0\0\0\0\0${json}${data}`);
  };
  const entry = { dtype: 'BF16', shape: [2], data_offsets: [0, 4] };

  it('gives back tensors and metadata', () => {
    const metadata = new Map([['step', '3']]);
    const read = readSafetensors(writeSafetensors(tensors, metadata));
    expect(plain(read.tensors)).toEqual(plain(tensors));
    expect(read.metadata).toEqual(metadata);
  });

  it('widens bfloat16', () => {
    const { tensors } = readSafetensors(file({ w: entry }, '\x80\x3f\x20\xc0'));
    expect(plain(tensors)).toEqual({ w: ['float32', [2], [1, -2.5]] });
  });

  it.each([
    ['a short file', file({ w: entry }, '\0\0'), /truncated/],
    ['a long file', concatBytes([writeSafetensors(tensors), bytes('\0')]), /bytes follow/],
    ['overlapping tensors', file({ a: entry, b: entry }, '\0\0\0\0'), /'b' is out of place/],
    ['a wrong shape', file({ w: { ...entry, shape: [3] } }, '\0\0\0\0'), /4 bytes for the shape \[3\]/],
    ['an unknown type', file({ w: { ...entry, dtype: 'F8_E4M3' } }, '\0\0\0\0'), /'F8_E4M3'/],
  ])('refuses %s', (_, damaged, message) => {
    expectRefusal(() => readSafetensors(damaged), message);
  });
});
