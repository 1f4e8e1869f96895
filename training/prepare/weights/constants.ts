import { builderFor } from '../../../custom-ops/definitions/index.js';
import { readTrainingInfo } from '../../../graph/metadata/training-info.js';
import type { Model } from '../../../graph/model.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { differentiableInputs } from '../../autodiff/flow.js';
import { readersIn, usesOf, type Use } from '../tracing.js';
import { isModulePath } from './naming.js';
import type { Precedent } from './selection.js';

const LAYERS = /^(Conv|ConvTranspose|Gemm|MatMul|PRelu|LSTM|GRU|RNN|\w+Normalization)$/;

export function isLayerWeight({ node, input }: Use): boolean {
  return node.opType === 'Gather' ? input === 0 : input > 0 && LAYERS.test(node.opType);
}

/**
 * Turns the Constant nodes that hold weights into initializers. Gives those that are more likely fixed, as a
 * blurring kernel is: their names say nothing, and the file stores its other weights in the usual way.
 */
export function liftConstantWeights(model: Model, precedent?: Precedent): Set<string> {
  const { graph } = model;
  const fixed = new Set<string>();
  if (readTrainingInfo(model)) return fixed;
  const g = builderFor(graph);
  const readers = readersIn(graph);
  const storesWeights = [...graph.initializers.values()].some(
    ({ type, dims }) => isFloat(type) && dims.length > 0,
  );
  const outputs = new Set(graph.outputs.map(({ name }) => name));
  graph.nodes = graph.nodes.filter(({ opType, outputs: [name] }) => {
    const tensor = opType === 'Constant' && !outputs.has(name) ? g.constantOf(g.value(name)) : undefined;
    if (!tensor || !isFloat(tensor.type) || precedent?.stores(name) === false) return true;
    const uses = usesOf(readers, name);
    const isOperand =
      elementCount(tensor.dims) > 1 && uses.some(({ node, input }) => differentiableInputs(g, node)[input]);
    if (!isModulePath(name) && !uses.some(isLayerWeight) && (storesWeights || !isOperand)) return true;
    graph.initializers.set(name, tensor);
    if (storesWeights && !isModulePath(name)) fixed.add(name);
    return false;
  });
  return fixed;
}
