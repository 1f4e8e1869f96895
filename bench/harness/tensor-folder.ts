// Tensors pass between the processes as folders of .npy files.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { readNpy, writeNpy } from '../../graph/files/npy.js';
import type { Tensors } from './workload.js';

export function writeTensors(folder: string, tensors: Tensors): void {
  mkdirSync(folder);
  for (const [name, tensor] of Object.entries(tensors)) {
    writeFileSync(join(folder, `${encodeURIComponent(name)}.npy`), writeNpy(tensor));
  }
}

export function readTensors(folder: string): Tensors {
  return Object.fromEntries(
    readdirSync(folder).map((file) => [
      decodeURIComponent(basename(file, '.npy')),
      readNpy(readFileSync(join(folder, file))),
    ]),
  );
}
