// No shell on Windows expands `pics\*.png` for a program.
import { existsSync, readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { InputError, quote } from '../../graph/errors.js';
import type { FeedFile } from './feeds.js';

const WILDCARD = /[*?]/;

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder).sort();
  } catch {
    return [];
  }
}

/** As in a POSIX shell, a wildcard does not match a leading dot. As on Windows, case does not count there. */
function matcherOf(pattern: string): RegExp {
  const source = pattern
    .replace(/[.+^${}()|[\]\\]/g, '\\$&')
    .replaceAll('?', '.')
    .replace(/\*+/g, '.*');
  return new RegExp(
    `^${pattern.startsWith('.') ? '' : '(?!\\.)'}${source}$`,
    process.platform === 'win32' ? 'isu' : 'su',
  );
}

function matchesOf(path: string): string[] {
  if (existsSync(path)) return [path];
  if (!WILDCARD.test(path) || dirname(path) === path) return [];
  const matcher = matcherOf(basename(path));
  return matchesOf(dirname(path)).flatMap((folder) =>
    namesIn(folder).flatMap((name) => (matcher.test(name) ? join(folder, name) : [])),
  );
}

/** The files that `*` and `?` stand for, in the order of their names. A file of that very name is taken as it is. */
export function expandWildcards(file: FeedFile): FeedFile[] {
  if (!WILDCARD.test(file.path)) return [file];
  const paths = matchesOf(file.path);
  if (paths.length === 0) throw new InputError(`No file matches ${quote(file.path)}.`);
  return paths.map((path) => ({ ...file, path }));
}
