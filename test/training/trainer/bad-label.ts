import { writeSafetensors } from '../../../graph/files/safetensors.js';
import { zeros } from '../../../graph/tensor/tensor.js';

/** A Dragon classifier with three classes, whose loss becomes standard nodes. */
export const BAD_LABEL_GRAPH = new TextEncoder().encode(`name: "g"
op { input: "x" input: "w" output: "s" name: "fc" type: "FullyConnected" arg { name: "num_output" i: 3 } arg { name: "axis" i: 1 } arg { name: "transW" i: 1 } }
op { input: "s" input: "y" output: "loss" name: "ce" type: "SparseSoftmaxCrossEntropy" arg { name: "axis" i: 1 } arg { name: "reduction" s: "VALID" } }`);

export const BAD_LABEL_OPTIONS = {
  weights: writeSafetensors(new Map([['w', zeros('float32', [3, 4])]]), new Map()),
  inputs: { x: { type: 'float32', dims: ['N', 4] }, y: { type: 'float32', dims: ['N'] } },
  phase: 'train',
} as const;
