import type { Arguments, AttributeKinds, KernelOp } from '../../custom-ops/definitions/custom-op.js';
import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import { modelOf } from '../../graph/edit.js';
import type { TensorType } from '../../graph/model.js';
import { writeModel } from '../../graph/onnx/write.js';

/** A model of one custom node, called `node`, whose inputs and outputs have the names in the op's definition. */
export function singleOpModel<I extends string, A extends AttributeKinds>(
  op: KernelOp<I, A>,
  inputs: Record<I, TensorType>,
  attributes: Arguments<A>,
): Uint8Array {
  const g = builderFor();
  const values = (Object.keys(op.definition.inputs) as I[]).map((name) => g.input(name, inputs[name]));
  op.call(g, values, attributes, { name: 'node' }).forEach((result, i) =>
    g.output(result, op.definition.outputs[i]),
  );
  return writeModel(attachFunctions(modelOf(g.graph)));
}
