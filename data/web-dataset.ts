import { inFile, InputError, quote } from '../graph/errors.js';
import { readNpz } from '../graph/files/npz.js';
import { arrayDataset, folderDataset, type Dataset } from './dataset.js';
import { endingsOf, readCoco, withListedSize } from './formats/coco.js';
import { isPicturePath } from './pictures/picture.js';
import { openPicture } from './pictures/web-picture.js';

async function bytesOf(file: File): Promise<Uint8Array> {
  return new Uint8Array(await file.arrayBuffer());
}

/**
 * Opens what a file picker gave: an `.npz` file, a COCO JSON file with its pictures, or a folder (`webkitdirectory`)
 * with a subfolder of pictures for each class. A file with no folder may have a path for its name.
 */
export async function openDataset(files: Iterable<File>): Promise<Dataset> {
  const byPath = new Map(
    Array.from(files, (file) => [file.webkitRelativePath.replace(/^[^/]*\//, '') || file.name, file]),
  );
  const lists = [...byPath].filter(([path]) => /^[^.].*\.(json|npz)$/i.test(path)).map(([, file]) => file);
  const pictures = [...byPath.keys()].filter(isPicturePath);
  if (lists.length === 0)
    return folderDataset('the folder', pictures, (path) => openPicture(byPath.get(path)!));
  const [list, other] = lists;
  if (other)
    throw new InputError(
      `Both ${quote(list.name)} and ${quote(other.name)} describe data. Give one of them.`,
    );
  const bytes = await bytesOf(list);
  if (/\.npz$/i.test(list.name))
    return arrayDataset(Object.fromEntries(inFile(list.name, () => readNpz(bytes))), list.name);
  const byEnding = new Map(
    pictures.flatMap((path) => endingsOf(path).map((ending) => [ending, byPath.get(path)!] as const)),
  );
  return readCoco(
    bytes,
    (listed) => {
      const file = endingsOf(listed.path)
        .map((ending) => byEnding.get(ending))
        .find(Boolean);
      if (!file)
        throw new InputError(
          `${quote(list.name)} lists the picture ${quote(listed.path)}, which is not among the files.`,
        );
      return withListedSize(listed, openPicture(file));
    },
    list.name,
  );
}
