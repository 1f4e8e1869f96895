// The optimiser of PyTorch's newer exporter stores small weights with equal values once, so that several layers read
// one initializer. So do the calls of one layer. They are taken apart only where the file shows a difference.
import { definedNames, producersOf } from '../../../graph/edit.js';
import type { Model, Node } from '../../../graph/model.js';
import { NamePool } from '../../../graph/name-pool.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import { readersIn, usesOf, type Readers, type Use } from '../tracing.js';
import { isLayerWeight } from './constants.js';
import { callOf, isMadeUp } from './naming.js';

/** What PyTorch's layers call their weights, in the order of a node's inputs. */
const ROLES = ['weight', 'bias', 'running_mean', 'running_var'];

/** Fresh biases, scales and statistics hold one value, and an identity matrix two. */
export function isPlain({ data }: TensorData): boolean {
  const seen = new Set<number | bigint>();
  for (const value of data) if (seen.add(value).size > 2) return false;
  return seen.size < 2 || data.length > 2;
}

/** A layer's use of one of its weights. */
interface LayerUse extends Use {
  /** The weight's place among `operands`. */
  role: number;
  /** The layer's weights, as the file named them: its kernel or scale, its bias, and so on. */
  operands: readonly string[];
  /** The parameters and buffers that the exporter noted for the call, if it did. */
  given: readonly string[];
  /** The weight's name in PyTorch, where those notes give it away. */
  parameter?: string;
}

/** A further layer's use of a weight, under a name of its own. */
export interface Merge extends Use {
  name: string;
  /** The initializer that it reads now. */
  source: string;
  /** That, or an earlier merge that is the same parameter. */
  original: string;
  tied: boolean;
  parameter?: string;
}

function isOneParameter(a: LayerUse, b: LayerUse, values: TensorData): boolean {
  if (a.parameter !== undefined && a.parameter === b.parameter) return true;
  if (a.given.length > 0 && b.given.length > 0 && !a.given.some((name) => b.given.includes(name)))
    return false;
  if (a.role !== b.role) return false;
  // Two layers may share a kernel by design, but hardly a bias or fresh values.
  const shared = a.operands.every((name, i) => i >= b.operands.length || name === b.operands[i]);
  return shared || (a.role === 0 && !isPlain(values));
}

export class MergedWeights {
  private readonly readers: Readers;
  private readonly producers: Map<string, Node>;

  constructor(private readonly model: Model) {
    this.readers = readersIn(model.graph);
    this.producers = producersOf(model.graph);
  }

  /** PyTorch's name for a weight that the exporter has renamed, as it does one that it transposes. */
  parameterOf(weight: string): string | undefined {
    if (!isMadeUp(weight)) return undefined;
    return usesOf(this.readers, weight).flatMap((use) => this.asLayer(use) ?? [])[0]?.parameter;
  }

  /**
   * One for each layer that reads a weight after the first. A `Shape` or a penalty is no layer, and stays with the
   * first. `isAskedFor` says whether a name has been given to the first layer's use all the same.
   */
  find(isAskedFor: (name: string) => boolean): Merge[] {
    const { graph } = this.model;
    const pool = new NamePool();
    pool.reserve(definedNames(graph));
    return [...graph.initializers].flatMap(([source, values]) => {
      if (!isFloat(values.type) || values.dims.length === 0) return [];
      const uses = this.readers(source).flatMap((node) =>
        node.inputs.flatMap((read, input) => (read === source ? [{ node, input }] : [])),
      );
      const layers = uses.flatMap((use) => this.asLayer(use) ?? []);
      const apart = layers.slice(0, 1).map((layer) => ({ layer, name: source }));
      return layers.flatMap((layer, i) => {
        const { node, input, parameter } = layer;
        const stem = `${node.outputs[0]}.input_${input}`;
        if (i === 0 && !isAskedFor(stem)) return [];
        const name = pool.claim(stem);
        const twin = apart.find((other) => isOneParameter(layer, other.layer, values));
        if (!twin) apart.push({ layer, name });
        return { node, input, name, source, original: twin?.name ?? source, tied: !!twin, parameter };
      });
    });
  }

  private asLayer(use: Use): LayerUse | undefined {
    const operands = this.operandsOf(use);
    if (!operands) return undefined;
    const { node, input } = use;
    const role = node.opType === 'Add' ? 1 : Math.max(input - 1, 0);
    const { module, given } = callOf(this.model, node);
    const name = `${module}.${ROLES[role]}`;
    const isGiven = given.includes(name.replace(/\W/g, '_').toLowerCase());
    return { ...use, role, operands, given, parameter: isGiven ? name : undefined };
  }

  private operandsOf(use: Use): readonly string[] | undefined {
    const { node, input } = use;
    if (node.opType === 'Add') {
      const product = this.producers.get(node.inputs[1 - input]);
      return product?.opType === 'MatMul'
        ? [this.storedAs(product.inputs[1]), node.inputs[input]]
        : undefined;
    }
    if (!isLayerWeight(use)) return undefined;
    if (node.opType === 'Gather') return node.inputs.slice(0, 1);
    // A missing bias is computed anew for each call.
    return node.inputs.slice(1).map((name) => this.storedAs(name));
  }

  /** The initializer behind a tensor, or nothing. */
  private storedAs(tensor: string): string {
    const node = this.producers.get(tensor);
    if (!node) return tensor;
    return node.opType === 'Transpose' ? this.storedAs(node.inputs[0]) : '';
  }
}
