import { InputError } from '../../../graph/errors.js';
import type { MeanPicture } from '../../../graph/metadata/pictures.js';
import { bytesOf } from '../../../graph/tensor/tensor.js';
import { WireReader } from '../protobuf/wire.js';
import { readBlob } from '../weights/caffemodel.js';

/** Reads a mean.binaryproto, for the `meanPicture` of the `pictures` option. */
export function readMeanPicture(bytes: Uint8Array): MeanPicture {
  const blob = readBlob(new WireReader(bytes, 'The mean picture'), 'the mean picture');
  const [channels, height, width] = blob.dims.slice(-3);
  if (![1, 3].includes(channels) || !(blob.data.length === channels * height * width && height * width > 0))
    throw new InputError(`This is not a mean picture of 1 or 3 channels: its shape is [${blob.dims}].`);
  return {
    height,
    width,
    data: btoa(Array.from(bytesOf(blob), (byte) => String.fromCharCode(byte)).join('')),
  };
}
