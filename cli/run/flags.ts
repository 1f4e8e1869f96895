import type { TaskName } from '../../training/tasks/table.js';
import type { DeviceFlags } from '../options.js';
import type { PictureFlags } from '../picture-flags.js';
import type { FeedFile } from './feeds.js';

export interface RunFlags extends PictureFlags, DeviceFlags {
  task?: TaskName;
  input?: FeedFile[];
  output?: string;
  fetch?: string[];
  draw?: string;
  threshold?: number;
  top?: number;
  batchSize?: number;
  seed: number;
  json?: boolean;
}

export function writes({ output = '' }: RunFlags, extension: 'npy' | 'npz' | 'json'): boolean {
  return output.toLowerCase().endsWith(`.${extension}`);
}
