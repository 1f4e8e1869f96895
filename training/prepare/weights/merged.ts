// The optimiser of PyTorch's newer exporter stores small weights with equal values once, so that several layers read
// one initializer. So do the calls of one layer, and the ones and zeros that stand in for weights which a layer lacks.
// They are taken apart only where the file shows a difference.
import { definedNames, producersOf } from '../../../graph/edit.js';
import type { Model, Node } from '../../../graph/model.js';
import { NamePool } from '../../../graph/name-pool.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import { readersIn, usesOf, VIEWS, type Readers, type Use } from '../tracing.js';
import { isLayerWeight } from './constants.js';
import { callOf, isMadeUp, spelt, type Call } from './naming.js';

/** What PyTorch's layers call their weights, in the order of a node's inputs. */
const ROLES = ['weight', 'bias', 'running_mean', 'running_var'];

/** Fresh biases, scales and statistics hold one value, and an identity matrix two. */
export function isPlain({ data }: TensorData): boolean {
  const seen = new Set<number | bigint>();
  for (const value of data) if (seen.add(value).size > 2) return false;
  return seen.size < 2 || data.length > 2;
}

/** A use of a stored tensor that shows whose it is. */
interface Claim extends Use {
  call: Call;
  /** For a layer's node, its weights as the file named them: its kernel or scale, its bias, and so on. */
  operands?: readonly string[];
  /** The weight's place among those. */
  role: number;
  /** The weight's name in PyTorch, where the notes give it away. */
  parameter?: string;
  /** It only stands in for a weight that the layer lacks. */
  isFixed: boolean;
}

/** A further use of a weight, under a name of its own. */
export interface Merge extends Use {
  name: string;
  /** The initializer that it reads now. */
  source: string;
  /** That, or an earlier merge that is the same parameter. */
  original: string;
  tied: boolean;
  parameter?: string;
}

function isOneParameter(a: Claim, b: Claim, values: TensorData): boolean {
  if (a.isFixed || b.isFixed) return a.isFixed && b.isFixed;
  if (a.parameter !== undefined && a.parameter === b.parameter) return true;
  const areNoted = a.call.given.length > 0 && b.call.given.length > 0;
  if (areNoted && !a.call.given.some((name) => b.call.given.includes(name))) return false;
  if (!a.operands || !b.operands) return areNoted || a.call.module === b.call.module || !isPlain(values);
  if (a.role !== b.role) return false;
  // Two layers may share a kernel by design, but hardly a bias or fresh values.
  const shared = a.operands.every((name, i) => i >= b.operands!.length || name === b.operands![i]);
  return shared || (a.role === 0 && !isPlain(values));
}

/** The scale or bias that ONNX demands of a norm which has none there, or a recurrent layer's first state of zeros. */
function standsIn({ node: { opType, inputs }, input }: Use, { operator = '', tensors }: Call): boolean {
  if (/^(LSTM|GRU|RNN)$/.test(opType)) return (input === 5 || input === 6) && isMadeUp(inputs[input]);
  if (!/(group|layer|instance|batch|rms)_norm/.test(operator) || input > 2) return false;
  // A group norm is an instance norm over the groups, and then its own scale and bias.
  if (operator === 'group_norm' && opType === 'InstanceNormalization') return true;
  return tensors.slice(1).every((name) => /running_(mean|var)$/.test(name));
}

function hasOnlyBuffers({ given, tensors }: Call): boolean {
  return given.length > 0 && !tensors.some((name) => name.startsWith('p_'));
}

function parameterIn({ module, given }: Call, role: number, isLayer: boolean): string | undefined {
  const usual = `${module}.${ROLES[role]}`;
  if (given.includes(spelt(usual))) return usual;
  const prefix = module ? `${module}.` : '';
  return !isLayer && given.length === 1 && given[0].startsWith(spelt(prefix))
    ? prefix + given[0].slice(prefix.length)
    : undefined;
}

export class MergedWeights {
  /** The initializers and merges that `find` saw to be no parameters. */
  readonly fixed = new Set<string>();
  private readonly readers: Readers;
  private readonly producers: Map<string, Node>;

  constructor(private readonly model: Model) {
    this.readers = readersIn(model.graph);
    this.producers = producersOf(model.graph);
  }

  /** PyTorch's name for a weight that the exporter has renamed, as it does one that it transposes. */
  parameterOf(weight: string): string | undefined {
    if (!isMadeUp(weight)) return undefined;
    const values = this.model.graph.initializers.get(weight)!;
    return this.claimsOn(weight, values, usesOf(this.readers, weight)).at(0)?.parameter;
  }

  /**
   * One for each layer that reads a weight after its holder, and for each other use that is not the holder's.
   * `isAskedFor` says whether a name has been given to the holder's use all the same.
   */
  find(isAskedFor: (name: string) => boolean): Merge[] {
    const { graph } = this.model;
    const pool = new NamePool();
    pool.reserve(definedNames(graph));
    return [...graph.initializers].flatMap(([source, values]) => {
      const uses = this.readers(source).flatMap((node) =>
        node.inputs.flatMap((read, input) => (read === source ? [{ node, input }] : [])),
      );
      const claims = this.claimsOn(source, values, uses);
      const apart = claims.slice(0, 1).map((claim) => ({ claim, name: source }));
      if (claims[0]?.isFixed && isMadeUp(source)) this.fixed.add(source);
      return claims.flatMap((claim, i) => {
        const { node, input, parameter, operands } = claim;
        const stem = `${node.outputs[0]}.input_${input}`;
        const twin = i === 0 ? apart[0] : apart.find((other) => isOneParameter(claim, other.claim, values));
        if ((i === 0 || (!operands && twin === apart[0])) && !isAskedFor(stem)) return [];
        // What may be a constant keeps a name that says so.
        const name = pool.claim(operands || claim.call.given.length > 0 ? stem : source);
        if (!twin) apart.push({ claim, name });
        if (claim.isFixed || (!operands && hasOnlyBuffers(claim.call))) this.fixed.add(name);
        return { node, input, name, source, original: twin?.name ?? source, tied: !!twin, parameter };
      });
    });
  }

  /** The first holds the weight's name: the one whose name that is in PyTorch, or else the first layer. */
  private claimsOn(source: string, values: TensorData, uses: readonly Use[]): Claim[] {
    if (!isFloat(values.type)) return [];
    const claims = uses.flatMap((use) => this.claimOf(use, source, values) ?? []);
    const rank = ({ parameter, isFixed, operands }: Claim): number =>
      (parameter && spelt(parameter) === spelt(source) ? 0 : isFixed ? 4 : 2) + (operands ? 0 : 1);
    return claims.sort((a, b) => rank(a) - rank(b));
  }

  private claimOf(use: Use, source: string, values: TensorData): Claim | undefined {
    const { node, input } = use;
    const call = callOf(this.model, node);
    const operands = values.dims.length > 0 ? this.operandsOf(use) : undefined;
    const isFixed = values.dims.length > 0 && standsIn(use, call) && isPlain(values);
    const [last = use] = VIEWS.includes(node.opType) ? usesOf(this.readers, node.outputs[0]) : [];
    const role = last.node.opType === 'Add' ? 1 : operands ? Math.max(input - 1, 0) : 0;
    const claim = {
      ...use,
      call,
      operands,
      role,
      isFixed,
      parameter: isFixed ? undefined : parameterIn(call, role, !!operands),
    };
    if (operands || isFixed) return claim;
    if (!isMadeUp(source)) return call.given.length > 0 ? claim : undefined;
    // A fresh scale or shift that was reshaped, and so folded under a new name.
    const isAffine = /^(Mul|Add)$/.test(node.opType) && values.dims.length > 0 && call.module !== undefined;
    return isAffine && isPlain(values) ? claim : undefined;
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
