import { isPicturePath } from '../pictures/picture.js';
import { findLists } from '../reading/lists.js';
import type { Format } from '../reading/reading.js';

const NPZ = /\.npz$/i;

export const ARRAYS: Format = {
  title: 'arrays',
  file: NPZ,
  reads: NPZ,
  async find(place, reading) {
    if (place.paths.some((path) => path.includes('/') && isPicturePath(path))) return [];
    const lists = await findLists(place, reading, NPZ, async () => true);
    return lists.map(({ path, split }) => ({ name: split, read: () => reading.files.arrays(path) }));
  },
};
