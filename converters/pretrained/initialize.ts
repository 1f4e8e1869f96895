// The first values of the layers that a backbone does not bring.
import { randomStream } from '../../data/random.js';
import { encodeUtf8 } from '../../graph/files/bytes.js';
import { crc32 } from '../../graph/files/crc32.js';
import { checkLimit } from '../../graph/files/limits.js';
import { CLASS_PRIOR_BIAS } from '../../graph/metadata/detector-training.js';
import { elementCount, type TensorData } from '../../graph/tensor/tensor.js';

/** The deviation of a filter, by its name and its number of inputs. The first that matches counts. */
const DEVIATIONS: readonly [RegExp, (inputs: number) => number][] = [
  // An R-CNN's boxes start as its proposals.
  [/^bbox_head\.bbox_pred\.weight|mask_pred/, () => 0.001],
  [/cls_score|bbox_pred|ctrness|logits/, () => 0.01],
  // LeCun's rule keeps the scale through a neck, and lowers it through a tower, so that scores start near their prior.
  [/^neck\.|(cls|bbox)_conv/, (inputs) => Math.sqrt(1 / inputs)],
  // He's, before a ReLU.
  [/^/, (inputs) => Math.sqrt(2 / inputs)],
];

function constantOf(name: string, kind: string): number {
  if (/\.(weight|running_var)$/.test(name)) return 1;
  // A dense head's layers are numbered, and an R-CNN's are not.
  if (/cls_score\.\d\.bias$/.test(name)) return CLASS_PRIOR_BIAS;
  // FCOS's distances get no gradient from GIoU while they are negative.
  return kind === 'fcos' && /bbox_pred\.\d\.bias$/.test(name) ? 2 : 0;
}

/** Its values depend only on the seed, the name and the shape. */
export function freshWeight(name: string, dims: readonly number[], kind: string, seed: number): TensorData {
  checkLimit('tensorBytes', elementCount(dims) * Float32Array.BYTES_PER_ELEMENT);
  const data = new Float32Array(elementCount(dims));
  if (dims.length === 1) return { type: 'float32', dims, data: data.fill(constantOf(name, kind)) };
  // Each pixel that a 2x2 transposed convolution makes comes from one tap.
  const inputs = dims[2] === 2 ? dims[0] : data.length / dims[0];
  const reach = Math.sqrt(3) * DEVIATIONS.find(([pattern]) => pattern.test(name))![1](inputs);
  const random = randomStream(seed, crc32(encodeUtf8(name)));
  return { type: 'float32', dims, data: data.map(() => (2 * random() - 1) * reach) };
}
