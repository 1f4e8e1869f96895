// What every format's reader works with.
import { inFile } from '../../graph/errors.js';
import { textOf } from '../../graph/files/encoding.js';
import type { FileTree } from '../files/tree.js';
import { Findings } from './findings.js';
import type { Split } from './splits.js';

/** How far the reading of one kind of file has come. */
export interface ReadingProgress {
  what: string;
  done: number;
  total: number;
}

export interface ReadingOptions {
  /** Where the pictures are, if not in a usual place. */
  images?: string;
  /** Whether boxes and masks were drawn on pictures turned as their EXIF data says. By default their sizes decide. */
  exif?: 'apply' | 'ignore';
  onProgress?(progress: ReadingProgress): void;
}

/** The file or folder that the user named. */
export interface Place {
  /** The folder, or the one that holds the file. */
  root: string;
  file?: string;
  /** Every file below a folder, as sorted paths from it. */
  paths: readonly string[];
}

/** One way of laying a dataset out. */
export interface Format {
  title: string;
  /** The files that may be named in place of a folder. */
  file?: RegExp;
  /** The files that it reads, besides pictures. */
  reads?: RegExp;
  /** The splits at a place, which are read later and only if needed. None if it holds another format. */
  find(place: Place, reading: Reading): Promise<Split[]>;
}

const FILES_AT_ONCE = 32;
const SAMPLE_BYTES = 2 ** 16;

export class Reading {
  readonly findings: Findings = new Findings();

  /** @param isThorough Whether each picture is checked for damage. */
  constructor(
    readonly files: FileTree,
    readonly options: ReadingOptions,
    readonly isThorough: boolean = false,
  ) {}

  /** An error in the contents names the file. */
  async parse<T>(path: string, parse: (bytes: Uint8Array) => T): Promise<T> {
    const bytes = await this.files.read(path);
    return inFile(this.files.shown(path), () => parse(bytes));
  }

  /** The start of a file, which shows whether it is worth reading. */
  async sample(path: string): Promise<string> {
    return textOf(await this.files.read(path, SAMPLE_BYTES).catch(() => ''));
  }

  /** Works on several items at a time. One that is at fault gives undefined. */
  async each<T, R>(
    what: string,
    items: readonly T[],
    work: (item: T) => Promise<R>,
  ): Promise<(R | undefined)[]> {
    const results = new Array<R | undefined>(items.length);
    let [next, done] = [0, 0];
    const worker = async (): Promise<void> => {
      while (next < items.length) {
        const index = next++;
        results[index] = await this.findings.attempt(() => work(items[index]));
        this.options.onProgress?.({ what, done: ++done, total: items.length });
      }
    };
    await Promise.all(Array.from({ length: FILES_AT_ONCE }, worker));
    return results;
  }

  /** What messages call a split. */
  titleOf(path: string, split?: string): string {
    return this.files.shown(path) + (split === undefined ? '' : ` (${split})`);
  }

  passOver(what: string, paths: readonly string[]): void {
    this.findings.passOver(
      what,
      paths.map((path) => this.files.shown(path)),
    );
  }
}
