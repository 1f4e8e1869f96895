import { readdirSync, readFile, realpathSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { isAbsolute, join, relative, resolve, sep } from 'node:path';
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { InputError, quote } from '../../graph/errors.js';
import { crc32 } from '../../graph/files/crc32.js';
import { fileError } from '../../graph/files/node-files.js';
import { openArrays } from '../arrays/node-files.js';
import type { ArrayDataset } from '../dataset.js';
import type { Zlib } from '../pictures/codecs/class-map.js';
import { fileTypeOf, SIGNATURE_BYTES, type PictureHeader } from '../pictures/codecs/header.js';
import { openPicture, pictureHeader } from '../pictures/node-picture.js';
import { isPicturePath, PICTURE_EXTENSION, type Picture } from '../pictures/picture.js';
import { parentOf } from './paths.js';
import { FileTree, type Entry } from './tree.js';

/** For many small files this takes half the time of `fs/promises`. */
const readWhole = promisify(readFile);

/** A path as a `FileTree` takes it. */
export function treePath(path: string): string {
  return resolve(path).replaceAll(sep, '/').replace(/\/$/, '');
}

/** A link to a folder that holds it would be followed for ever. One that leads nowhere counts as a file. */
function followLink(folder: string, name: string): Entry[] {
  const path = `${folder}/${name}`;
  try {
    if (!statSync(path).isDirectory()) return [{ name, isFolder: false }];
  } catch {
    return [{ name, isFolder: false }];
  }
  const target = realpathSync(path);
  for (let above = folder; above.includes('/'); above = parentOf(above))
    if (realpathSync(above) === target) return [];
  return [{ name, isFolder: true }];
}

export class DiskTree extends FileTree {
  /** Node's own is several times as fast. It has the checksum from 20.15. */
  readonly zlib: Zlib = {
    crc32: zlib.crc32 ?? crc32,
    inflate: (bytes, length) =>
      zlib.inflateSync(bytes, { chunkSize: length + 64, maxOutputLength: 2 * length + 64 }),
  };
  private readonly root: string;

  /** Messages spell paths as `given` does. */
  constructor(private readonly given: string) {
    super();
    this.root = `${treePath(given)}/`;
  }

  protected list(folder: string): Entry[] {
    try {
      return readdirSync(`${folder}/`, { withFileTypes: true }).flatMap((entry) =>
        entry.isSymbolicLink()
          ? followLink(folder, entry.name)
          : // To read a pipe or a device might never end.
            [{ name: entry.name, isFolder: entry.isDirectory() }].filter(
              ({ isFolder }) => isFolder || entry.isFile(),
            ),
      );
    } catch (cause) {
      throw fileError('read', this.shown(folder), cause);
    }
  }

  shown(path: string): string {
    if (`${path}/` === this.root) return this.given;
    if (path.startsWith(this.root)) return join(this.given, path.slice(this.root.length));
    return isAbsolute(this.given) ? resolve(`${path}/`) : relative('.', `${path}/`) || '.';
  }

  async read(path: string, most?: number): Promise<Uint8Array> {
    try {
      if (most === undefined) return await readWhole(path);
      const file = await open(path);
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(most)).finally(() => file.close());
      return buffer.subarray(0, bytesRead);
    } catch (cause) {
      throw fileError('read', this.shown(path), cause);
    }
  }

  picture(path: string, upright?: boolean): Picture {
    return openPicture(this.shown(path), { upright });
  }

  pictureHeader(path: string): Promise<PictureHeader> {
    return pictureHeader(this.shown(path));
  }

  async arrays(path: string): Promise<ArrayDataset> {
    const arrays = openArrays(this.shown(path));
    if ('arrays' in arrays) return arrays;
    throw new InputError(
      `${quote(this.shown(path))} holds one unnamed array. Give a .npz file with an array for each input.`,
    );
  }
}

/** By its name or its first bytes, also in a format that is not read: opening it then says so. */
export async function isPictureFile(path: string): Promise<boolean> {
  return (
    PICTURE_EXTENSION.test(path) ||
    !!fileTypeOf(await new DiskTree(path).read(treePath(path), SIGNATURE_BYTES))
  );
}

/** The pictures at any depth below a folder, links included, as sorted paths from it with `/` between their parts. */
export function findPictures(folder: string): string[] {
  return new DiskTree(folder).below(treePath(folder)).filter(isPicturePath);
}
