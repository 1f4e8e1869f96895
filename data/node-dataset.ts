import { existsSync } from 'node:fs';
import { basename, dirname, extname, join, resolve } from 'node:path';
import { InputError, quote } from '../graph/errors.js';
import { isFolder, readFileBytes } from '../graph/files/node-files.js';
import { openArrays } from './arrays/node-files.js';
import { folderDataset, type Dataset } from './dataset.js';
import { endingsOf, readCoco, withListedSize, type ListedPicture } from './formats/coco.js';
import { findPictures, openPicture } from './pictures/node-picture.js';
import type { Picture } from './pictures/picture.js';

/** Where labelling tools put the pictures of an annotation file. */
function usualFolders(path: string): string[] {
  const [folder, stem] = [dirname(path), basename(path, extname(path)).replace(/^instances_/, '')];
  const inner = ['images', stem, join('images', stem), 'data'];
  return [
    folder,
    ...inner.map((name) => join(folder, name)),
    ...inner.map((name) => join(folder, '..', name)),
  ].filter(existsSync);
}

function findListed(listed: ListedPicture, folders: readonly string[], file: string): Promise<Picture> {
  for (const ending of endingsOf(listed.path)) {
    const path = folders
      .map((folder) => (resolve(ending) === ending ? ending : join(folder, ending)))
      .find(existsSync);
    // Some tools turn a picture as its EXIF data says before it is labelled, and some do not.
    if (path) return withListedSize(listed, openPicture(path), openPicture(path, { upright: false }));
  }
  throw new InputError(
    `${quote(file)} lists the picture ${quote(listed.path)}, which is not in ${quote(folders[0])}. Say where the pictures are with --images.`,
  );
}

/**
 * Opens an `.npz` file, a folder with a subfolder of pictures for each class, or a COCO JSON file, whose pictures
 * lie beside it or under `images`. Samples are read when they are needed.
 */
export async function openDataset(path: string, { images }: { images?: string } = {}): Promise<Dataset> {
  if (await isFolder(path))
    return folderDataset(path, await findPictures(path), (inner) => openPicture(join(path, inner)));
  if (/\.json$/i.test(path)) {
    const folders = images === undefined ? usualFolders(path) : [images];
    return readCoco(await readFileBytes(path), async (listed) => findListed(listed, folders, path), path);
  }
  const arrays = openArrays(path);
  if ('arrays' in arrays) return arrays;
  throw new InputError(
    `${quote(path)} holds one unnamed array. Give a .npz file with an array for each input.`,
  );
}
