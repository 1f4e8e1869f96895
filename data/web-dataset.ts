import { checkSource, type CheckedDataset, type CheckOptions } from './check/check.js';
import type { Dataset } from './dataset.js';
import { joinPath, listedPath } from './files/paths.js';
import { PickedTree } from './files/web-tree.js';
import { openSplit, type DatasetOptions, type Source } from './reading/open.js';

function sourceOf(picked: Iterable<File>): Source {
  const files = new PickedTree(picked);
  return {
    files,
    path: files.root,
    isFolder: true,
    resolve: (path) => joinPath(files.root, listedPath(path)),
  };
}

/**
 * Opens one split of what a file picker gave: a dataset's folder (`webkitdirectory`) in any format, files of labels
 * with their pictures, or an `.npz` file. A file with no folder may have a path for its name.
 */
export async function openDataset(files: Iterable<File>, options: DatasetOptions = {}): Promise<Dataset> {
  return openSplit(sourceOf(files), options);
}

/** Opens what `openDataset` does, but reads every file now, and reports what it holds and what is wrong with it. */
export async function checkDataset(
  files: Iterable<File>,
  options: CheckOptions = {},
): Promise<CheckedDataset> {
  return checkSource(sourceOf(files), options);
}
