import { attribute } from '../../../graph/attributes.js';
import { allNodes, readsOf } from '../../../graph/edit.js';
import type { Graph, Node } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { allReduce, isCustomDomain } from '../../definitions/index.js';
import { findKernel, hasKernelFor, WEBGPU_STEP_OPS } from '../../webgpu/kernels/index.js';
import type { Target } from './schedule.js';

/** The types that onnxruntime's WebGPU build has no kernels for, not even on the CPU. */
export const MISSING_TYPES: readonly DataType[] = ['float64', 'int16', 'uint16'];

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

/** Which of onnxruntime's builds can run a node. */
function runtimeFor(g: TypedGraph, node: Node, hasFloat16: boolean): Target {
  // A function is many small steps, which the CPU does faster than a round trip.
  if (isCustomDomain(node.domain)) return 'wasm';
  if (failsOnWebGpu(g, node)) return 'wasm';
  const types = [...readsOf(node), ...node.outputs.filter(Boolean)].map((name) => g.value(name).type);
  const missing = types.some((type) => MISSING_TYPES.includes(type) || (type === 'float16' && !hasFloat16));
  return missing ? 'wasm' : 'webgpu';
}

/**
 * In a Trainer's step we run every node that we can, so that the whole of it is one recording. Any other model is
 * onnxruntime's, but for the nodes that it has only on the CPU.
 */
export function isStep({ nodes }: Graph): boolean {
  return nodes.some((node) => WEBGPU_STEP_OPS.has(operatorKey(node)));
}

export class Placement {
  /** The nodes that depend on shapes and constants alone. */
  readonly fixed = new Set<Node>();
  private readonly isStep: boolean;

  constructor(
    private readonly g: TypedGraph,
    private readonly hasFloat16: boolean,
  ) {
    this.isStep = isStep(g.graph);
    const known = new Set(g.graph.initializers.keys());
    for (const node of g.graph.nodes) {
      const isRandom = allNodes([node]).some(({ opType }) =>
        /^(Random|Bernoulli|Multinomial|Dropout)/.test(opType),
      );
      const isFixed =
        node.opType === 'Shape' || (!isRandom && readsOf(node).every((name) => known.has(name)));
      if (!isFixed || allNodes([node]).some(({ domain }) => domain)) continue;
      if (!this.isStep && this.targetOf(node) !== 'webgpu') continue;
      this.fixed.add(node);
      for (const name of node.outputs) known.add(name);
    }
  }

  targetOf(node: Node): Target {
    const isOurs = this.isStep || node.domain || node.opType === 'RoiAlign';
    if ((this.isStep && this.fixed.has(node)) || (isOurs && hasKernelFor(this.g, node))) return 'kernel';
    return runtimeFor(this.g, node, this.hasFloat16);
  }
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
