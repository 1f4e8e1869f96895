import { inFile, InputError, messageOf, printable, quote } from '../../graph/errors.js';
import { readNpz } from '../../graph/files/npz.js';
import { arrayDataset, type ArrayDataset } from '../dataset.js';
import { PORTABLE_ZLIB, type Zlib } from '../pictures/codecs/class-map.js';
import { readHeader } from '../pictures/codecs/formats.js';
import type { PictureHeader } from '../pictures/codecs/header.js';
import type { Picture } from '../pictures/picture.js';
import { namedPicture } from '../pictures/web-picture.js';
import { fileNameOf, joinPath, listedPath, parentOf } from './paths.js';
import { FileTree, type Entry } from './tree.js';

/** What a picker gave. A file with no folder may have a path for its name. */
export class PickedTree extends FileTree {
  readonly zlib: Zlib = PORTABLE_ZLIB;
  /** The folder that was picked, or else the one above all files. */
  readonly root: string;
  private readonly files = new Map<string, File>();
  private readonly folders = new Map<string, Map<string, Entry>>([['', new Map()]]);

  constructor(picked: Iterable<File>) {
    super();
    const roots = new Set<string>();
    for (const file of picked) {
      const path = joinPath('', `./${file.webkitRelativePath || listedPath(file.name)}`);
      if (this.files.has(path))
        throw new InputError(
          `Two of the files are named ${this.quoted(path)}. Pick the folder that holds both.`,
        );
      this.files.set(path, file);
      roots.add(file.webkitRelativePath ? path.split('/', 2).join('/') : '');
      for (let inner = path; inner !== ''; inner = parentOf(inner)) {
        const [folder, name] = [parentOf(inner), fileNameOf(inner)];
        if (!this.folders.has(folder)) this.folders.set(folder, new Map());
        this.folders.get(folder)!.set(name, { name, isFolder: inner !== path });
      }
    }
    this.root = roots.size === 1 ? [...roots][0] : '';
  }

  protected list(folder: string): Entry[] {
    const entries = this.folders.get(folder);
    if (!entries) throw new InputError(`${this.quoted(folder)} is not among the files.`);
    return [...entries.values()];
  }

  shown(path: string): string {
    return path.slice(1) || 'the folder';
  }

  async read(path: string, most?: number): Promise<Uint8Array> {
    try {
      return new Uint8Array(await this.files.get(path)!.slice(0, most).arrayBuffer());
    } catch (cause) {
      throw new InputError(`Cannot read ${quote(this.shown(path))}: ${printable(messageOf(cause))}`, {
        cause,
      });
    }
  }

  picture(path: string, upright: boolean = true): Picture {
    return namedPicture(this.files.get(path)!, this.shown(path), upright);
  }

  /** Of other formats than JPEG and PNG, a browser tells no more than the upright size. */
  async pictureHeader(path: string): Promise<PictureHeader> {
    return (
      readHeader(await this.read(path)) ?? { ...(await this.picture(path).size()), orientation: 1, bits: 8 }
    );
  }

  async arrays(path: string): Promise<ArrayDataset> {
    const [name, bytes] = [this.shown(path), await this.read(path)];
    return arrayDataset(Object.fromEntries(inFile(name, () => readNpz(bytes))), name);
  }
}
