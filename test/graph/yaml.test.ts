import { expect, it } from 'vitest';
import { readYaml } from '../../graph/files/yaml.js';

it('reads YAML as plain data, in any encoding and with any line ends', () => {
  const text = '\ufeffa: &x {b: 1e-3, c: no}\rd: !!python/tuple [1, 007]\r\ne:\n  <<: *x\n  c: 2\n';
  const expected = { a: { b: 0.001, c: 'no' }, d: [1, 7], e: { b: 0.001, c: 2 } };
  expect(readYaml(Buffer.from(text, 'utf16le'))).toEqual(expected);
  expect(readYaml('names: [007, null, 1.0]', { asText: true })).toEqual({ names: ['007', 'null', '1.0'] });
});

const laughs = Array.from({ length: 9 }, (_, i) => `k${i + 1}: &k${i + 1} [${`*k${i},`.repeat(9)}]`);

it.each([
  ['a: [1\nb: 2', /as YAML: .* line 2/],
  [['k0: &k0 ha', ...laughs].join('\n'), /alias count/],
  ['a: &a [*a]', /64 levels of nesting/],
  ['['.repeat(20_000), /as YAML/],
  ['#'.repeat(2 ** 20 + 1), /1,048,576 bytes of YAML/],
])('refuses bad YAML %#', (text, message) => expect(() => readYaml(text)).toThrow(message));
