import { readdir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Sharp, SharpOptions } from 'sharp';
import { messageOf, printable, quote } from '../../graph/errors.js';
import { fileError } from '../../graph/files/node-files.js';
import { BrokenPictureError, isPicturePath, type Picture } from './picture.js';

/** sharp is loaded at first use, since most programs never need its library. */
export async function withSharp(input?: string | Uint8Array, options?: SharpOptions): Promise<Sharp> {
  const { default: sharp } = await import('sharp');
  return input === undefined ? sharp(options) : sharp(input, options);
}

/**
 * A JPEG, PNG or WebP file, by its path or its bytes. Grey and 16-bit pictures become RGB bytes, and what is
 * transparent becomes white. `upright` turns it as its EXIF orientation says.
 */
export function openPicture(
  file: string | Uint8Array,
  { upright = true }: { upright?: boolean } = {},
): Picture {
  const name = typeof file === 'string' ? file : 'picture';
  async function decoding<T>(work: (image: Sharp) => Promise<T>): Promise<T> {
    try {
      // Many cameras write files that deserve a warning, and every viewer shows them.
      return await work(await withSharp(file, { failOn: 'error', autoOrient: upright }));
    } catch (cause) {
      const reason = printable(messageOf(cause).split('\n')[0].replace(`: ${name}`, ''));
      throw new BrokenPictureError(
        `Cannot read the picture ${quote(name)} (${reason}). Replace or remove it.`,
        { cause },
      );
    }
  }
  return {
    name,
    size: () =>
      decoding(async (image) => {
        const found = await image.metadata();
        const { width, height } = upright ? found.autoOrient : found;
        return { width, height };
      }),
    read: (size) =>
      decoding(async (image) => {
        if (size) image.resize(size.width, size.height, { fit: 'fill', kernel: 'linear' });
        const { data, info } = await image
          .flatten({ background: 'white' })
          .toColourspace('srgb')
          .raw()
          .toBuffer({ resolveWithObject: true });
        return { width: info.width, height: info.height, data };
      }),
  };
}

/** The pictures at any depth below a folder, links included, as sorted paths from it with `/` between their parts. */
export async function findPictures(root: string): Promise<string[]> {
  async function below(path: string, ancestors: readonly string[]): Promise<string[]> {
    const folder = join(root, path);
    const [real, entries] = await Promise.all([
      realpath(folder),
      readdir(folder, { withFileTypes: true }),
    ]).catch((cause: unknown) => Promise.reject(fileError('read', folder, cause)));
    if (ancestors.includes(real)) return [];
    const found: string[][] = [];
    for (const entry of entries.filter(({ name }) => !name.startsWith('.'))) {
      const kind = entry.isSymbolicLink() ? await stat(join(folder, entry.name)).catch(() => entry) : entry;
      const inner = path + entry.name;
      found.push(
        kind.isDirectory() ? await below(`${inner}/`, [...ancestors, real]) : [inner].filter(isPicturePath),
      );
    }
    return found.flat();
  }
  return (await below('', [])).sort();
}
