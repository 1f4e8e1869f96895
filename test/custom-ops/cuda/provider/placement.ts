// Which nodes onnxruntime's CUDA provider would leave to the CPU.
import { readFileSync } from 'node:fs';
import { builderFor, isCustomDomain } from '../../../../custom-ops/definitions/index.js';
import { CUDA_RULES, lowerForGpu } from '../../../../custom-ops/lowering/index.js';
import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Model, Node } from '../../../../graph/model.js';
import { OWN_CUDA_OPS } from '../device.js';

export const provider: { version: string; kernels: Record<string, Record<string, string>> } = JSON.parse(
  readFileSync(new URL('kernels.json', import.meta.url), 'utf8'),
);

const ONNX_NAMES = { float32: 'float', float64: 'double' };

/** The tensors that an operator's type constraints are about, where that is not just the first input as `T`. */
const CONSTRAINED: Record<string, (node: Node) => Record<string, string>> = {
  Cast: ({ inputs, outputs }) => ({ T1: inputs[0], T2: outputs[0] }),
  ConstantOfShape: ({ inputs, outputs }) => ({ T1: inputs[0], T2: outputs[0] }),
  Pow: ({ inputs }) => ({ T: inputs[0], T1: inputs[1] }),
  Where: ({ inputs }) => ({ B: inputs[0], T: inputs[1] }),
};

function hasKernel(g: GraphBuilder, node: Node): boolean {
  if (isCustomDomain(node.domain)) return OWN_CUDA_OPS.includes(node.opType);
  const constraints = provider.kernels[node.opType];
  const first = ['T', 'V', 'T1'].find((name) => constraints?.[name]);
  return (
    first !== undefined &&
    Object.entries(CONSTRAINED[node.opType]?.(node) ?? { [first]: node.inputs[0] }).every(
      ([name, tensor]) => {
        const { type } = g.value(tensor);
        return constraints[name].split(' ').includes(ONNX_NAMES[type] ?? type);
      },
    )
  );
}

/** The rules of `CUDAExecutionProvider::GetCapability`. Those for recurrent nodes are taken to refuse them all. */
function fallsBack(node: Node): boolean {
  if (node.opType !== 'ConvTranspose') return /^(GRU|LSTM|RNN)$/.test(node.opType);
  const pads = attribute(node, 'pads', 'ints', []);
  const isUneven = pads.some((pad, i) => pad !== pads[(i + pads.length / 2) % pads.length]);
  return isUneven || attribute(node, 'auto_pad', 'string', '').startsWith('SAME');
}

/** Constants become initializers, and arithmetic on shapes belongs on the CPU, where Shape puts its result. */
export function leftToCpu({ graph }: Model): string[] {
  const g = builderFor(graph);
  const onHost = new Set<string>();
  return graph.nodes.flatMap((node) => {
    const isFixed = node.inputs.every((name) => !name || onHost.has(name));
    if (isFixed || /^(Shape|Size)$/.test(node.opType)) node.outputs.forEach((name) => onHost.add(name));
    const isFolded = node.opType === 'Constant' || (isFixed && g.value(node.outputs[0]).type === 'int64');
    return isFolded || (hasKernel(g, node) && !fallsBack(node)) ? [] : [`${node.opType} ${node.name}`];
  });
}

export const onCuda = (model: Model) => lowerForGpu(model, CUDA_RULES) ?? model;
