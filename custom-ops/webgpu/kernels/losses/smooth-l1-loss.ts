import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, check, checkCounts, checkTypes } from '../../kernel.js';
import { workgroupsFor, type GpuTensor } from '../../launch.js';
import { asQuads, quadCount } from '../../shaders/wgsl.js';
import { lossKernels } from './loss.js';

function weightQuad(name: string, { dims }: GpuTensor): string {
  return elementCount(dims) === 1 ? `vec4(${name}[0].x)` : `${name}[i]`;
}

export const smoothL1Loss = lossKernels((context, [x, target, inside, outside]) => {
  const beta = attribute(context, 'beta', 'float');
  const count = elementCount(x.dims);
  check(beta >= 0, `beta must be at least 0, not ${beta}.`);
  checkTypes({ target, inside, outside }, 'float32');
  checkCounts({ target }, count);
  checkCounts({ inside, outside }, count, 1);
  return {
    element: 'vec4f',
    termDims: x.dims,
    reads: { x: asQuads(x), goal: asQuads(target), inside: asQuads(inside), outside: asQuads(outside) },
    sizes: { quads: quadCount(count) },
    floats: { beta, inverse_beta: beta > 0 ? 1 / beta : 0 },
    main: /* wgsl */ `
      for (var i = thread; i < p.quads; i += threads) {
        let w_in = ${weightQuad('inside', inside)};
        let w_out = ${weightQuad('outside', outside)};
        let d = w_in * (x[i] - goal[i]);
        let near = abs(d) < vec4(p.beta);
        let slope = select(sign(d), d * p.inverse_beta, near);
        put_term(i, w_out * select(abs(d) - p.beta / 2, slope * d / 2, near));
        if (GRADIENT) { put_dx(i, upstream(i) * w_out * w_in * select(slope, d, is_nan(d))); }
      }`,
    workgroups: workgroupsFor(quadCount(count)),
  };
});
