import { attribute } from '../../../graph/attributes.js';
import { readsOf } from '../../../graph/edit.js';
import type { Node } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { allReduce, isCustomDomain } from '../../definitions/index.js';
import { findKernel } from '../../webgpu/kernels/index.js';
import type { Target } from './schedule.js';

/** The types that onnxruntime's WebGPU build has no kernels for, not even on the CPU. */
const MISSING_TYPES: readonly DataType[] = ['float64', 'int16', 'uint16'];

/** onnxruntime's WebGPU build takes these on, and then refuses to run them. */
function failsOnWebGpu(g: TypedGraph, node: Node): boolean {
  switch (node.opType) {
    case 'BatchNormalization':
      return attribute(node, 'training_mode', 'int', 0) !== 0;
    case 'Conv':
      return attribute(node, 'group', 'int', 1) > 1 && g.value(node.inputs[1]).dims?.length === 5;
    case 'Dropout':
      return true;
    case 'MaxPool':
      return Boolean(node.outputs[1]);
    case 'Resize':
      return attribute(node, 'antialias', 'int', 0) !== 0;
    default:
      return false;
  }
}

export function targetOf(g: TypedGraph, node: Node, hasFloat16: boolean): Target {
  if (findKernel(node)) return 'kernel';
  // A function is many small steps, which the CPU does faster than a round trip.
  if (isCustomDomain(node.domain)) return 'wasm';
  if (failsOnWebGpu(g, node)) return 'wasm';
  const types = [...readsOf(node), ...node.outputs.filter(Boolean)].map((name) => g.value(name).type);
  const missing = types.some((type) => MISSING_TYPES.includes(type) || (type === 'float16' && !hasFloat16));
  return missing ? 'wasm' : 'webgpu';
}

export function talksToPeers(node: Node): boolean {
  if (operatorKey(node) === allReduce.key) return true;
  return findKernel(node) !== undefined && attribute(node, 'synchronize', 'int', 0) !== 0;
}

/** Whether an onnxruntime tensor of this type can live in a GPU buffer. */
export function fitsGpuTensor(type: DataType): boolean {
  return ['float32', 'float16', 'int32', 'uint32', 'int64', 'uint8', 'bool'].includes(type);
}

/** WebGPU has no 64-bit arithmetic, so onnxruntime computes and wants such tensors on the CPU. */
export function prefersGpu(type: DataType): boolean {
  return fitsGpuTensor(type) && type !== 'int64';
}
