// Each signature is stated in definitions/ and again in C++. This holds the two together.
import { describe, expect, it } from 'vitest';
import { ALL_OPS } from '../../../custom-ops/definitions/index.js';
import { CONVOLUTION_GRADIENT_OPS, DISPATCH_SAVING_OPS } from '../../../custom-ops/definitions/step/index.js';
import { findBinary } from '../../../custom-ops/node/native/binaries.js';
import { DATA_TYPES } from '../../../graph/tensor/data-type.js';
import { findProgram, requires } from '../../support/requires.js';
import { requiresKernels } from '../kernels/run.js';
import { listOps } from './list-ops.js';

const ready = requiresKernels() && requires('a C++ compiler', findProgram('c++'));
const { kernels } = ready ? listOps(findBinary('ops')!) : { kernels: [] };
const ANY_TYPE = 0;
const NATIVE_OPS = ALL_OPS.filter((op) => !DISPATCH_SAVING_OPS.includes(op));
const CPU_OPS = NATIVE_OPS.filter((op) => !CONVOLUTION_GRADIENT_OPS.includes(op));

/** The CUDA library is listed where it has been built. */
const BUILT_OPS = kernels.some(({ provider }) => provider === 'CUDAExecutionProvider') ? NATIVE_OPS : CPU_OPS;

it("every kernel has a definition, and every definition a CPU kernel but for cuDNN's", () => {
  const namesOf = (list) => new Set(list.map(({ domain, name }) => `${domain} ${name}`));
  const onCpu = kernels.filter(({ provider }) => provider === 'CPUExecutionProvider');
  expect(namesOf(onCpu)).toEqual(namesOf(CPU_OPS.map(({ definition }) => definition)));
  expect(namesOf(kernels)).toEqual(namesOf(BUILT_OPS.map(({ definition }) => definition)));
});

describe.each(BUILT_OPS.map(({ definition }) => definition))(
  '$name',
  ({ name, inputs, outputs, attributes }) => {
    const own = kernels.filter((kernel) => kernel.name === name);
    const types = Object.values(inputs).map(({ type }) => DATA_TYPES[type].code);

    it('has the inputs, outputs and attributes of its kernels', () => {
      for (const kernel of own) {
        expect([kernel.inputs.length, kernel.outputs.length]).toEqual([types.length, outputs.length]);
        // The backend turns `ranks` into a process group before a kernel sees the node.
        expect(kernel.attributes).toEqual({ ...attributes, ranks: undefined });
      }
    });

    it('has a kernel for the types that it declares', () => {
      const taken = own.map((kernel) =>
        kernel.inputs.map((type, i) => (type === ANY_TYPE ? types[i] : type)),
      );
      expect(taken).toContainEqual(types);
    });
  },
);
