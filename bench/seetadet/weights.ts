// Made-up weights under which a detector's activations stay in range and it finds many objects, which is the costly case.
import type { Weights } from '../../converters/network/operator.js';
import { readConfig } from '../../converters/readers/seetadet/config.js';
import { Blueprint } from '../../converters/readers/seetadet/parts/scope.js';
import { buildDetector } from '../../converters/readers/seetadet/read.js';
import { randomStream } from '../../data/random.js';
import { toFloat16 } from '../../graph/tensor/float16.js';
import { elementCount, type TensorData } from '../../graph/tensor/tensor.js';

export interface Layout {
  name: string;
  dims: readonly number[];
  type: 'float32' | 'float16';
}

/** A prime, so that no two filters repeat one another. */
const PERIOD = 100_003;

/** The middle and the reach of a tensor's values. */
function rangeOf({ name, dims }: Layout): [number, number] {
  // FCOS's four distances, which make a box only if they are positive.
  if (name.endsWith('bbox_pred.0.bias') && dims[0] === 4) return [3, 0.05];
  if (/bias|running_mean/.test(name)) return [0, 0.05];
  if (dims.length === 1) return [/(bn|norm)3\.weight/.test(name) ? 0.2 : 1, 0.05];
  const gain = /bbox_pred/.test(name)
    ? 0.05
    : /neck|attn|mlp/.test(name)
      ? 0.5
      : /cls_score/.test(name)
        ? 3
        : 1;
  return [0, gain * Math.sqrt(6 / elementCount(dims.slice(1)))];
}

export function madeUpWeights(layout: readonly Layout[]): Weights {
  const random = randomStream(1, 0);
  return new Map(
    layout.map((entry): [string, TensorData] => {
      const [[middle, reach], count] = [rangeOf(entry), elementCount(entry.dims)];
      const data = entry.type === 'float16' ? new Uint16Array(count) : new Float32Array(count);
      for (let i = 0; i < Math.min(count, PERIOD); i++) {
        const value = middle + reach * (2 * random() - 1);
        data[i] = entry.type === 'float16' ? toFloat16(value) : value;
      }
      for (let at = PERIOD; at < count; at += PERIOD) data.copyWithin(at, 0, PERIOD);
      return [entry.name, { type: entry.type, dims: entry.dims, data } as TensorData];
    }),
  );
}

/** In float16, as SeetaDet's own are. */
export function madeUpCheckpoint(config: string): Weights {
  const blueprint = new Blueprint();
  buildDetector(blueprint, readConfig(config));
  return madeUpWeights(
    Array.from(blueprint.weights, ([name, { dims }]) => ({ name, dims, type: 'float16' })),
  );
}
