import { isFolder } from '../graph/files/node-files.js';
import { checkSource, type CheckedDataset, type CheckOptions } from './check/check.js';
import type { Dataset } from './dataset.js';
import { DiskTree, treePath } from './files/node-tree.js';
import { openSplit, type DatasetOptions, type Source } from './reading/open.js';

async function sourceAt(path: string): Promise<Source> {
  return {
    files: new DiskTree(path),
    path: treePath(path),
    isFolder: await isFolder(path),
    resolve: treePath,
  };
}

/**
 * Opens one split of a dataset: its root folder in any format, a COCO JSON file, YOLO's `data.yaml`, a CSV file of
 * labels, or an `.npz` file. Samples are read when they are needed.
 */
export async function openDataset(path: string, options: DatasetOptions = {}): Promise<Dataset> {
  return openSplit(await sourceAt(path), options);
}

/** Opens what `openDataset` does, but reads every file now, and reports what it holds and what is wrong with it. */
export async function checkDataset(path: string, options: CheckOptions = {}): Promise<CheckedDataset> {
  return checkSource(await sourceAt(path), options);
}
