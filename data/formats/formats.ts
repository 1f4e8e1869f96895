import type { Format } from '../reading/reading.js';
import { ARRAYS } from './arrays.js';
import { CLASS_FOLDERS } from './class-folders.js';
import { COCO } from './coco.js';
import { CSV } from './csv.js';
import { MASKS } from './masks.js';
import { VOC } from './voc.js';
import { YOLO } from './yolo.js';

/** A folder has the first format that finds anything in it. Any folder of folders would pass for the last. */
export const FORMATS = {
  coco: COCO,
  voc: VOC,
  yolo: YOLO,
  masks: MASKS,
  csv: CSV,
  arrays: ARRAYS,
  folders: CLASS_FOLDERS,
} as const satisfies Record<string, Format>;

export type FormatName = keyof typeof FORMATS;
