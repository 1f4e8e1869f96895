import { convert } from '../../converters/convert.js';
import type { Workload } from '../harness/workload.js';
import { floats, graphOf } from './data.js';

export const smallCall: Workload = {
  name: 'small-call',
  description: 'one `Relu` on 16 numbers',
  table: 'overhead',
  prepare() {
    const x = floats(1, [1, 16]);
    const { model } = convert(graphOf('Relu', ['x'], 'y', {}), {
      inputs: { x: { type: x.type, dims: x.dims } },
    });
    return { model, tensors: { x } };
  },
};
