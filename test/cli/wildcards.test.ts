import { join } from 'node:path';
import { expect, it } from 'vitest';
import { expandWildcards } from '../../cli/run/wildcards.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { writeInto } from '../support/pictures.js';

const root = temporaryFolder();
for (const name of [
  'x/b.png',
  'x/a.png',
  'x/.a.png',
  'x/apng',
  'x/a (1) [2].png',
  'y/é.png',
  'y/ab.png',
  'z.txt',
])
  writeInto(join(root, name), '');

it.each([
  ['x/*.png', ['x/a (1) [2].png', 'x/a.png', 'x/b.png']],
  ['*/?.png', ['x/a.png', 'x/b.png', 'y/é.png']],
  ['x/.*', ['x/.a.png']],
  ['x/a (1) [*', ['x/a (1) [2].png']],
  ['*/b.png', ['x/b.png']],
  ['x/missing.png', ['x/missing.png']],
])('%s', (pattern, names) =>
  expect(expandWildcards({ path: join(root, pattern) })).toEqual(
    names.map((name) => ({ path: join(root, name) })),
  ),
);

it('a pattern that matches nothing is an error', () =>
  expect(() => expandWildcards({ path: join(root, 'none/*.jpg') })).toThrow(/No file matches .*\*\.jpg/));
