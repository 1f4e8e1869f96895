// The files that a dataset is read from: a disk, or what a browser's picker gave. Paths are absolute.
import { quote } from '../../graph/errors.js';
import type { ArrayDataset } from '../dataset.js';
import type { PictureHeader } from '../pictures/codecs/header.js';
import type { Zlib } from '../pictures/codecs/class-map.js';
import { isPicturePath, type Picture } from '../pictures/picture.js';
import { fileNameOf, joinPath, parentOf, stemOf } from './paths.js';
import { groupBy } from '../group-by.js';

export interface Entry {
  name: string;
  isFolder: boolean;
}

interface Listing {
  /** By their names, with no regard to letter case or Unicode form. */
  entries: Map<string, Entry[]>;
  picturesByStem?: Map<string, Entry[]>;
}

const LONGEST_PATH = 4096;

function folded(name: string): string {
  return name.normalize().toLowerCase();
}

/** Systems spell one name in different ways. The nearest spelling wins, and of two that are as near, neither. */
function nearest(entries: readonly Entry[] = [], name: string): Entry | undefined {
  const exact = entries.find((entry) => entry.name === name);
  if (exact) return exact;
  const equal = entries.filter((entry) => entry.name.normalize() === name.normalize());
  return [equal, entries].find(({ length }) => length === 1)?.[0];
}

export abstract class FileTree {
  private readonly listings = new Map<string, Listing>();

  /** Throws where there is no such folder. */
  protected abstract list(folder: string): Entry[];
  /** At least the first `most` bytes. */
  abstract read(path: string, most?: number): Promise<Uint8Array>;
  /** What messages call it. */
  abstract shown(path: string): string;
  abstract picture(path: string, upright?: boolean): Picture;
  /** From the whole file, and by a decoder where `readHeader` does not know its format. */
  abstract pictureHeader(path: string): Promise<PictureHeader>;
  abstract arrays(path: string): Promise<ArrayDataset>;
  abstract readonly zlib: Zlib;

  quoted(path: string): string {
    return quote(this.shown(path));
  }

  /** The files at any depth, as sorted paths from the folder. What systems hide there is left out. */
  below(folder: string): string[] {
    const found: string[] = [];
    const visit = (inner: string): void => {
      for (const { name, isFolder } of this.list(joinPath(folder, inner))) {
        if (/^(\.|__MACOSX$|Thumbs\.db$|desktop\.ini$)/.test(name)) continue;
        if (isFolder) visit(`${inner}${name}/`);
        else found.push(inner + name);
      }
    };
    visit('');
    return found.sort();
  }

  /** The file that `path` names from `folder`, as it is spelled here. */
  file(folder: string, path: string): string | undefined {
    return this.find(joinPath(folder, path), false);
  }

  folder(folder: string, path: string): string | undefined {
    return this.find(joinPath(folder, path), true);
  }

  /** As `file`. The name may lack its extension, if only one picture has it. */
  pictureFile(folder: string, path: string): string | undefined {
    const file = this.file(folder, path);
    const parent =
      file || isPicturePath(path) ? undefined : this.find(parentOf(joinPath(folder, path)), true);
    if (parent === undefined) return file;
    const listing = this.listing(parent);
    listing.picturesByStem ??= groupBy(
      [...listing.entries.values()].flat().filter(({ name, isFolder }) => !isFolder && isPicturePath(name)),
      ({ name }) => stemOf(name).normalize(),
    );
    const found = listing.picturesByStem.get(fileNameOf(path).normalize());
    return found?.length === 1 ? `${parent}/${found[0].name}` : undefined;
  }

  /** The files directly in a folder whose names match. */
  matching(folder: string, pattern: RegExp): string[] {
    return [...this.listing(folder).entries.values()]
      .flat()
      .filter(({ name, isFolder }) => !isFolder && !name.startsWith('.') && pattern.test(name))
      .map(({ name }) => `${folder}/${name}`)
      .sort();
  }

  private listing(folder: string): Listing {
    if (!this.listings.has(folder)) {
      let entries: Entry[] = [];
      try {
        entries = this.list(folder);
      } catch {
        // It was only one of the places where a file might be.
      }
      this.listings.set(folder, { entries: groupBy(entries, ({ name }) => folded(name)) });
    }
    return this.listings.get(folder)!;
  }

  private find(path: string, isFolder: boolean): string | undefined {
    if (path.length > LONGEST_PATH) return undefined;
    if (isFolder && this.listing(path).entries.size > 0) return path;
    const parent = path.includes('/') ? this.find(parentOf(path), true) : undefined;
    if (parent === undefined) return undefined;
    const name = fileNameOf(path);
    const entry = nearest(this.listing(parent).entries.get(folded(name)), name);
    return entry?.isFolder === isFolder ? `${parent}/${entry.name}` : undefined;
  }
}
