import { describe, expect, it } from 'vitest';
import { writeGraphDef } from '../../../converters/readers/index.js';
import { loadCase, loadCases } from '../../support/cases.js';
import { bytes, expectRefusal, read } from './support.js';

const sorted = (names?: Iterable<string>) => [...(names ?? [])].sort();

describe('recorded graphs', () => {
  const cases = loadCases('loss', 'norm', 'vision', 'glue', 'nets', 'modern');

  it('show their release, and keep only what the backward pass says', () => {
    for (const recorded of cases) {
      const { network } = read(recorded.read(recorded.graph));
      expect(network.dialect, recorded.name).toBe(recorded.dialect);
      expect(sorted(network.losses.keys()), recorded.name).toEqual(sorted([recorded.loss ?? []].flat()));
      expect(network.trainable ?? []).toEqual(expect.arrayContaining(Object.keys(recorded.gradients ?? {})));
      expect(network.operators.filter(({ type }) => /^(?!Stop).*Gradient/.test(type))).toEqual([]);
    }
  });

  it('read the same from text and from binary', () => {
    for (const recorded of cases) {
      for (const [graph] of recorded.also ?? []) {
        expect(read(recorded.read(graph)), recorded.name).toEqual(read(recorded.read(recorded.graph)));
      }
    }
  });

  it.each(['text', 'binary'] as const)('read back after being written as %s', (format) => {
    for (const recorded of cases) {
      const { network } = read(recorded.read(recorded.graph));
      const again = read(writeGraphDef(network, format)).network;
      expect({ ...again, trainable: sorted(again.trainable) }).toEqual({
        ...network,
        trainable: sorted(network.trainable),
      });
    }
  });

  it('are written with floats where Dragon looks for floats', () => {
    const detector = loadCase('nets/detector');
    const text = writeGraphDef(read(detector.read(detector.graph)).network, 'text').replace(/\s+/g, ' ');
    expect(text).toContain('name: "gamma" f: 2 }');
    expect(text).toContain('name: "eps" f: 0.00001 }');
    expect(text).toContain('name: "axis" i: 1 }');
  });
});

describe('the backward pass', () => {
  it('goes with the updates and outputs that depend on it', () => {
    const { network } = read(`
      op { type: "GradientStop" input: "x" output: "s" }
      op { type: "Mul" input: ["s", "w"] output: "y" }
      op { type: "GradientFill" input: "y" output: "dy" arg { name: "values" floats: 0.5 } }
      op { type: "MulGradient" input: ["s", "w", "dy"] output: ["", "dw"] }
      op { type: "MomentumSGD" input: "dw" output: "w" }
      output: ["y", "dw"]`);
    expect(network.operators.map(({ type }) => type)).toEqual(['GradientStop', 'Mul']);
    expect(network).toMatchObject({ outputs: ['y'], losses: new Map([['y', 0.5]]) });
    expect(network.warnings).toEqual([expect.stringContaining("'dw' is a gradient")]);
  });
});

it('warns of a graph that was cut between two operators', () => {
  const text = Buffer.from(loadCase('glue/relu').read('graph.metatxt')).toString();
  expect(read(text).network.warnings).toEqual([]);
  expect(read(text.slice(0, text.lastIndexOf('op {'))).network.warnings[0]).toMatch(
    /check that the file is whole/,
  );
});

describe('the dialect of a graph with no telling fields', () => {
  const batchNorm = (more = '') =>
    `op { name: "bn" type: "BatchNorm" input: ["x", "a", "b", "c", "d"] output: "y" ${more} }`;

  it.each([
    ['2019', batchNorm('arg { name: "eps" f: 1e-5 }')],
    ['2024', batchNorm('arg { name: "epsilon" f: 1e-5 }')],
    ['2019', `${batchNorm()} op { type: "Pool2d" }`],
    ['2024', `${batchNorm()} op { type: "Pool" }`],
    ['2024', 'op { type: "Relu" arg { name: "alpha" f: 0.1 } }'],
    ['2019', 'op { type: "Softmax" arg { name: "axis" i: 1 } }'],
  ])('is %s for %s', (dialect, graph) => {
    expect(read(graph).network.dialect).toBe(dialect);
  });

  it('is asked for where it matters', () => {
    expectRefusal(() => read(batchNorm()), /BatchNorm 'bn'.*order of its inputs.*--dialect/);
    expect(read(batchNorm(), { dialect: '2024' }).network.dialect).toBe('2024');
  });
});

describe('text syntax', () => {
  const text = `# 卷积
name: "g"
op {
  input: "x"
  output: "é/y"
  type: "Pad"
  arg { name: "pad_l" ints: 8 ints: -16 }
  arg { name: "value" f: 0.5 }
}
`;
  const utf16 = (source: string) => Buffer.from(source, 'utf16le');
  const utf32 = (source: string) => new Uint8Array(Uint32Array.from(source, (c) => c.codePointAt(0)!).buffer);

  it.each<[string, string | Uint8Array]>([
    ['UTF-8', Buffer.from(text)],
    ['a byte-order mark', Buffer.from(`\ufeff${text}`)],
    ['a byte-order mark in a string', `\ufeff${text}`],
    ['UTF-16', utf16(`\ufeff${text}`)],
    ['big-endian UTF-16', utf16(`\ufeff${text}`).swap16()],
    ['unmarked UTF-16', utf16(text)],
    ['unmarked big-endian UTF-16', utf16(text).swap16()],
    ['UTF-32', utf32(`\ufeff${text}`)],
    ['a comment in a legacy code page', Buffer.concat([bytes('# \xbe\xed\xbb\xfd\n'), Buffer.from(text)])],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['tabs and no-break spaces', text.replaceAll('  ', '\t').replaceAll(' ', '\u00a0')],
    ['comments', text.replaceAll('\n', ' # } "\n')],
    ['single quotes', text.replaceAll('"', "'")],
    ['angle brackets', text.replaceAll('{', '<').replaceAll('}', '>')],
    ['colons before blocks', text.replaceAll(' {', ': {')],
    ['separators', text.replaceAll('"\n', '",\n').replaceAll('}\n', '};\n')],
    ['lists', text.replace('8 ints: -16', '[8, -16] floats: []')],
    ['lists of blocks', text.replace(/arg (\{.*\})\s+arg (\{.*\})/, 'arg: [$1, $2]')],
    ['octal escapes', text.replace('é', '\\303\\251')],
    ['hexadecimal and Unicode escapes', text.replace('é/', '\\u00e9\\x2f')],
    ['adjacent strings', text.replace('é', `\\303" '\\251' "`)],
    ['other spellings of numbers', text.replace('8', '010').replace('16', '0x10').replace('0.5', '.5e0f')],
  ])('reads %s', (_, variant) => {
    expect(read(variant).network.operators).toEqual([
      {
        name: 'Pad_1',
        type: 'Pad',
        inputs: ['x'],
        outputs: ['é/y'],
        args: new Map<string, unknown>([
          ['pad_l', [8, -16]],
          ['value', 0.5],
        ]),
      },
    ]);
  });

  it('writes any name so that it reads back', () => {
    const { network } = read(text);
    network.operators[0].name = 'a "b" \\ \n \0 😀';
    expect(read(writeGraphDef(network, 'text')).network.operators).toEqual(network.operators);
  });

  it.each<[string | Uint8Array, RegExp]>([
    [text.slice(0, -3), /truncated.*closes 'op' of line 3/],
    [text.replace('"x"', '"x'), /Line 4.*closing "/],
    [text.replace('"x"', 'x'), /'input' on line 4 must be text in quotes/],
    [text.replace('"x"', '“x”'), /Line 4.*a value for 'input'/],
    [text.replace('"x"', '"\\q"'), /Line 4.*escapes/],
    [text.replace('8', '8.5'), /'ints' on line 7 must be an integer/],
    [text.replace('0.5', '0,5'), /Line 8.*a field name/],
    [text.replace('output', 'outptu'), /'outptu' on line 5 is not part of/],
    [text.replace('f: 0.5', 'f: 0.5 i: 1'), /'value' has values of several types/],
    [text + text, /'name' on line 11 is given twice/],
    [bytes(text.slice(5)), /'output' on line 4 is not UTF-8/],
    [Buffer.from(text.replace('op', '\x1b[1mop')), /Line 3.*found '\\u001b\[1mop/],
    ['a {'.repeat(100), /64 levels of nesting/],
  ])('refuses fault %#', (faulty, message) => {
    expectRefusal(() => read(faulty), message);
  });
});
