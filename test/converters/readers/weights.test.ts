import { describe, expect, it } from 'vitest';
import { readWeights } from '../../../converters/readers/index.js';
import { concatBytes } from '../../../graph/files/bytes.js';
import { writeSafetensors } from '../../../graph/files/safetensors.js';
import { loadCase } from '../../support/cases.js';
import { bytes, expectRefusal, field, fixture, plain, read } from './support.js';

const EXPECTED = {
  'conv/param:0': ['float32', [2, 3], [0.5, -1, 2, 3.25, -4, 1000]],
  步: ['int64', [2], [-1, 2 ** 40]],
  'Const:0': ['float32', [], [2.5]],
};

describe('weights that Python wrote', () => {
  it.each([
    ...[0, 1, 2, 3, 4, 5].map((protocol) => `protocol${protocol}.pkl`),
    ...[0, 1, 2].map((protocol) => `python2-protocol${protocol}.pkl`),
    ...[2, 5].flatMap((protocol) => [
      `fortran-protocol${protocol}.pkl`,
      `big-endian-protocol${protocol}.pkl`,
    ]),
    'python2-ordered.pkl',
    'ordered.pkl',
    'numpy2-protocol4.pkl',
    'numpy2-protocol5.pkl',
    'stored.npz',
    'compressed.npz',
    'fortran-big-endian.npz',
  ])('%s', (name) => {
    expect(plain(readWeights(fixture(name)))).toEqual(EXPECTED);
  });

  it.each(['types.pkl', 'types.npz'])('%s has every element type', (name) => {
    const { empty, cube, ...typed } = plain(readWeights(fixture(name)));
    expect(Object.keys(typed)).toHaveLength(12);
    for (const [type, tensor] of Object.entries(typed)) expect(tensor).toEqual([type, [2], [0, 1]]);
    expect(empty).toEqual(['float32', [0, 3], []]);
    expect(cube).toEqual(['float16', [2, 3, 4], Array.from({ length: 24 }, (_, i) => i)]);
  });

  it('reads safetensors', () => {
    expect(plain(readWeights(writeSafetensors(readWeights(fixture('stored.npz')))))).toEqual(EXPECTED);
  });

  it('leaves the bytes of the file as they were', () => {
    const file = fixture('big-endian-protocol5.pkl');
    readWeights(file);
    expect(file).toEqual(fixture('big-endian-protocol5.pkl'));
  });
});

describe('nested dicts', () => {
  const graph = (weight: string) => `op { type: "Mul" input: "x" input: "${weight}" output: "y" }`;
  const scalar = readWeights(fixture('stored.npz')).get('Const:0')!;
  const named = (weight: string, ...paths: string[]) => [
    ...read(graph(weight), { weights: new Map(paths.map((path) => [path, scalar])) }).weights.keys(),
  ];

  it("finds the model's tensors beside an optimizer's", () => {
    const { weights } = read(graph('conv/param:0'), { weights: readWeights(fixture('nested.pkl')) });
    expect(plain(weights)['conv/param:0']).toEqual(EXPECTED['conv/param:0']);
  });

  it('joins keys with a slash or a dot', () => {
    expect(named('conv/param:0', 'net > conv > param:0')).toEqual(['conv/param:0']);
    expect(named('conv.weight', 'conv > weight')).toEqual(['conv.weight']);
  });

  it('does not take the end of a flat name for an input', () => {
    expect(named('w', 'bn/x')).toEqual(['bn/x']);
  });

  it('refuses to choose between two candidates', () => {
    expectRefusal(() => named('w', 'teacher > w', 'student > w'), /'teacher > w' and 'student > w'/);
  });
});

describe('a pickle is only data', () => {
  it.each([
    ['a class', fixture('fraction.pkl'), /'fractions.Fraction', which is refused/],
    ['a function', bytes('\x80\x02cos\ngetcwd\n)R.'), /'os.getcwd', which is refused/],
    ['an array of objects', fixture('object-array.pkl'), /NumPy type 'O8'/],
    ['a persistent id', bytes('\x80\x02K\x01Q.'), /persistent id/],
    ['a list', bytes('\x80\x02].'), /must hold a dict/],
    ['a dict that holds itself', bytes('\x80\x02}q\0U\x01ah\0s.'), /levels of nesting/],
    ['deep marks', bytes(`\x80\x02${'('.repeat(1000)}`), /levels of nesting/],
    ['a length past the end', bytes('\x80\x04\x8e\xff\xff\xff\xff\xff\x7f\0\0'), /truncated/],
    ['an old PyTorch checkpoint', bytes('\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19.'), /PyTorch/],
  ])('refuses %s', (_, file, message) => {
    expectRefusal(() => readWeights(file), message);
  });

  it('refuses containers that multiply', () => {
    const doubled = '2\x86'.repeat(50);
    expectRefusal(() => readWeights(bytes(`\x80\x02}U\x01a]${doubled}s.`)), /which is the limit/);
  });

  it('keeps __proto__ as a name', () => {
    expect([...readWeights(bytes('\x80\x02}U\x09__proto__K\x01s.')).keys()]).toEqual(['__proto__']);
  });
});

describe('.caffemodel', () => {
  const data = field(5, Float32Array.of(1, 2));
  const oldShape = [1, 1, 1, 2].map((size, axis) => field(axis + 1, size));
  const shape = field(7, field(1, Uint8Array.of(1, 2)));
  const layer = (...blob: Uint8Array[]) => field(100, field(1, 'fc'), field(7, ...blob));
  const blobOf = (...layers: Uint8Array[]) =>
    plain(readWeights(concatBytes([field(1, 'net'), ...layers])))['fc/param:0'];

  it('holds the same tensors as the pickle of the same net', () => {
    const detector = loadCase('nets/detector');
    expect(plain(readWeights(detector.read('net.caffemodel')))).toEqual(
      plain(readWeights(detector.read('weights.bin'))),
    );
  });

  it.each([
    ['a shape', layer(data, shape), [1, 2]],
    ['four numbers', layer(...oldShape, data), [1, 1, 1, 2]],
    ['no shape', layer(data), [2]],
    ['doubles', layer(shape, field(8, Float64Array.of(1, 2))), [1, 2]],
    ['unpacked floats', layer(bytes('\x2d\0\0\x80\x3f\x2d\0\0\0\x40')), [2]],
    ['old layers', field(2, field(2, 'x'), field(4, 'fc'), field(5, 14), field(6, data)), [2]],
    ['the oldest layers', field(2, field(1, field(1, 'fc'), field(50, data))), [2]],
  ])('reads a blob with %s', (_, encoded, dims) => {
    expect(blobOf(encoded)).toEqual(['float32', dims, [1, 2]]);
  });

  it('refuses a shape that its data does not fill', () => {
    const huge = field(7, field(1, 2 ** 40));
    expectRefusal(
      () => blobOf(layer(data, huge)),
      /'fc\/param:0' has 2 values for the shape \[1099511627776\]/,
    );
  });
});
