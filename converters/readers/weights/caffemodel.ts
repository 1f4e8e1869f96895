import { InputError, quote } from '../../../graph/errors.js';
import { concatBytes, decodeLatin1, decodeUtf8 } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { tensorFromBytes } from '../../../graph/tensor/deferred.js';
import { elementCount, type TensorData } from '../../../graph/tensor/tensor.js';
import type { Weights } from '../../network/operator.js';
import { DELIMITED, FIXED32, FIXED64, VARINT, WireReader } from '../protobuf/wire.js';

interface LayerFields {
  name: number;
  blobs: number;
  /** Holds a layer of an earlier format. */
  inner?: number;
}

/** By field of NetParameter: `layer`, and the older `layers`. */
const LAYER_FIELDS = new Map<number, LayerFields>([
  [100, { name: 1, blobs: 7 }],
  [2, { name: 4, blobs: 6, inner: 1 }],
]);
const OLDEST_LAYER: LayerFields = { name: 1, blobs: 50 };
const BLOB = { width: 4, data: 5, shape: 7, doubleData: 8 };
const SHAPE_DIM = 1;

export function blobName(layer: string, index: number): string {
  return `${layer}/param:${index}`;
}

/** The blobs of `layer`, up to the first that is missing. */
export function storedBlobs(weights: Weights, layer: string): TensorData[] {
  const blobs: TensorData[] = [];
  for (let blob; (blob = weights.get(blobName(layer, blobs.length)));) blobs.push(blob);
  return blobs;
}

export function readCaffemodel(bytes: Uint8Array): Weights {
  const weights: Weights = new Map();
  const reader = new WireReader(bytes, 'The .caffemodel');
  while (reader.next()) {
    const fields = LAYER_FIELDS.get(reader.field);
    if (fields) readLayer(reader.enter(), fields, weights);
    else reader.skipField();
  }
  return weights;
}

function readLayer(reader: WireReader, fields: LayerFields, weights: Weights): void {
  let name = '';
  const blobs: WireReader[] = [];
  while (reader.next()) {
    if (reader.field === fields.name) name = readName(reader.payload(DELIMITED));
    else if (reader.field === fields.blobs) checkLimit('entries', weights.size + blobs.push(reader.enter()));
    else if (reader.field === fields.inner) readLayer(reader.enter(), OLDEST_LAYER, weights);
    else reader.skipField();
  }
  // Of two layers with one name, the later wins, as in Caffe and Dragon.
  blobs.forEach((blob, index) => weights.set(blobName(name, index), readBlob(blob, blobName(name, index))));
}

function readName(bytes: Uint8Array): string {
  checkLimit('nameBytes', bytes.length);
  return decodeUtf8(bytes) ?? decodeLatin1(bytes);
}

export function readBlob(reader: WireReader, name: string): TensorData {
  let shape: number[] | undefined;
  let oldShape: number[] | undefined;
  const floats = new Runs(reader);
  const doubles = new Runs(reader);
  while (reader.next()) {
    if (reader.field === BLOB.data) floats.add(FIXED32);
    else if (reader.field === BLOB.doubleData) doubles.add(FIXED64);
    else if (reader.field === BLOB.shape) shape = readShape(reader.enter());
    else if (reader.field > BLOB.width) reader.skipField();
    else (oldShape ??= [0, 0, 0, 0])[reader.field - 1] = reader.enter(VARINT).varint();
  }
  const [single, double] = [floats.join(), doubles.join()];
  const count = double.length > 0 ? double.length / 8 : single.length / 4;
  const dims = (shape?.length ? shape : oldShape) ?? [count];
  if (elementCount(dims) !== count) {
    throw new InputError(
      `The .caffemodel is damaged: ${quote(name)} has ${count} values for the shape [${dims}].`,
    );
  }
  if (double.length === 0) return tensorFromBytes('float32', dims, single);
  // Dragon's Caffe layers compute in float32.
  return {
    type: 'float32',
    dims,
    data: new Float32Array(tensorFromBytes('float64', dims, double).data as Float64Array),
  };
}

function readShape(reader: WireReader): number[] {
  const dims: number[] = [];
  while (reader.next()) {
    if (reader.field !== SHAPE_DIM) throw reader.damaged('a shape is malformed');
    const sizes = reader.enter(VARINT);
    while (!sizes.done) checkLimit('rank', dims.push(sizes.varint()));
  }
  return dims;
}

/** The bytes of a repeated number: nearly always one packed run, which is not copied. */
class Runs {
  private static readonly MOST_LOOSE = 4096;
  private readonly joined: Uint8Array[] = [];
  private readonly loose: Uint8Array[] = [];

  constructor(private readonly reader: WireReader) {}

  add(wireType: number): void {
    this.loose.push(this.reader.payload(DELIMITED, wireType));
    if (this.loose.length === Runs.MOST_LOOSE) this.joined.push(concatBytes(this.loose.splice(0)));
  }

  join(): Uint8Array {
    const runs = [...this.joined, ...this.loose];
    return runs.length === 1 ? runs[0] : concatBytes(runs);
  }
}
