// PyTorch's exporters lose track of which weights are one parameter. They store weights that happen to be equal
// once, and they store one parameter twice where a layer reads it transposed. This tells the two apart again.
import { toAttributes } from '../../../graph/attributes.js';
import { definedNames, producersOf } from '../../../graph/edit.js';
import { STOP_GRADIENT } from '../../../graph/metadata/training-info.js';
import type { Graph, Model, Node } from '../../../graph/model.js';
import { NamePool } from '../../../graph/name-pool.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import { readersIn, usesOf, type Readers, type Use } from '../tracing.js';
import { isLayerWeight } from './constants.js';
import { exporterOf, isMadeUp, moduleOf } from './naming.js';
import { isSelected, select, type Precedent, type Selection } from './selection.js';

export interface TieOptions {
  /** Copies of another weight that are one parameter with it, whatever was guessed. */
  tied?: Selection;
  /** Copies that train apart from it. */
  untied?: Selection;
}

/** A weight with the values of another. */
export interface Copy {
  name: string;
  original: string;
  /** Whether the two are one parameter. If so, only `original` is stored. */
  tied: boolean;
}

interface Guess extends Copy {
  transposed?: boolean;
}

/** Fresh biases, scales and statistics hold one value, and an identity matrix two. */
function isPlain({ data }: TensorData): boolean {
  const seen = new Set<number | bigint>();
  for (const value of data) if (seen.add(value).size > 2) return false;
  return seen.size < 2 || data.length > 2;
}

function isTransposeOf(a: TensorData, b: TensorData): boolean {
  const [rows, columns] = a.dims;
  if (a.type !== b.type || a.dims.length !== 2 || `${b.dims}` !== `${columns},${rows}`) return false;
  const [left, right] = [a.data, b.data];
  for (let i = 0; i < left.length; i++) {
    if (left[i] !== right[(i % columns) * rows + Math.floor(i / columns)]) return false;
  }
  return true;
}

/** The layers that read a weight, as far as the graph shows. */
class Layers {
  private readonly readers: Readers;
  private readonly stored: Set<string>;
  /** For each Identity of a weight, that weight. */
  readonly copies = new Map<string, string>();

  constructor(private readonly graph: Graph) {
    for (const { opType, inputs, outputs, doc } of graph.nodes) {
      const weight = opType === 'Identity' && doc !== STOP_GRADIENT && graph.initializers.get(inputs[0]);
      if (weight && isFloat(weight.type)) this.copies.set(outputs[0], inputs[0]);
    }
    this.readers = readersIn({
      ...graph,
      nodes: graph.nodes.filter(({ outputs }) => !this.copies.has(outputs[0])),
    });
    this.stored = new Set([...graph.initializers.keys(), ...this.copies.keys()]);
  }

  /** Of two weights with equal values: whether one layer was called twice, or two layers share a parameter. */
  isOneParameter(name: string, other: string, values: TensorData): boolean {
    const [layer, twin] = [name, other].map((weight) => usesOf(this.readers, weight).at(0)?.node);
    if (!layer || !twin) return false;
    // A parameter has one name, so a second name is a second parameter. A head on the embedding is the exception.
    if (!isMadeUp(name))
      return (layer.opType === 'Gather') !== (twin.opType === 'Gather') && !isPlain(values);
    const [module, twinModule] = [layer, twin].map(moduleOf);
    if (module !== undefined && module === twinModule) return true;
    return !isPlain(values) && !this.areClones(layer, twin);
  }

  /** `copy.deepcopy` makes layers with equal biases under two names, most often as entries of a list. */
  private areClones(layer: Node, twin: Node): boolean {
    const [bias, twinBias] = [layer, twin].map((node) => this.biasOf(node));
    if (bias && twinBias && !isMadeUp(bias)) {
      return bias !== twinBias && (this.copies.get(bias) ?? bias) === (this.copies.get(twinBias) ?? twinBias);
    }
    const [place, twinPlace] = [layer, twin].map((node) => moduleOf(node)?.replace(/\.\d+/g, ''));
    return place !== undefined && place === twinPlace;
  }

  private biasOf(layer: Node): string | undefined {
    if (layer.opType !== 'MatMul') return layer.inputs[2];
    const add = this.readers(layer.outputs[0]).find(({ opType }) => opType === 'Add');
    return add?.inputs.find((name) => this.stored.has(name));
  }

  /** Each Identity joins an earlier weight with its values, or else stands alone. */
  *guessIdentities(): Generator<Guess> {
    const apart = new Map<string, string[]>();
    for (const [name, source] of this.copies) {
      const earlier = apart.get(source) ?? [source];
      const values = this.graph.initializers.get(source)!;
      const original = earlier.findLast((other) => this.isOneParameter(name, other, values));
      if (!original) apart.set(source, [...earlier, name]);
      yield { name, original: original ?? source, tied: original !== undefined };
    }
  }

  /** A Linear layer on more than two axes reads a transposed copy of its weight. */
  *guessTransposes(): Generator<Guess> {
    const matrices = [...this.graph.initializers].filter(
      ([, { type, dims }]) => isFloat(type) && dims.length === 2,
    );
    const named = matrices.filter(([name]) => !isMadeUp(name));
    for (const [name, values] of matrices.filter(([name]) => isMadeUp(name))) {
      const [original] = named.find(([, other]) => isTransposeOf(values, other)) ?? [];
      if (original)
        yield { name, original, transposed: true, tied: this.isOneParameter(name, original, values) };
    }
  }
}

/**
 * The newer exporter leaves no trace of a merge: several layers simply read one weight. Each further one gets an
 * Identity, as the older exporter would have written.
 */
function markMergedWeights(graph: Graph): Guess[] {
  const readers = readersIn(graph);
  const producers = producersOf(graph);
  const pool = new NamePool();
  pool.reserve(definedNames(graph));
  const kernelOf = ({ node, input }: Use): string | undefined => {
    if (node.opType !== 'Add')
      return isLayerWeight({ node, input }) ? node.inputs[node.opType === 'Gather' ? 0 : 1] : undefined;
    const product = producers.get(node.inputs[1 - input]);
    return product?.opType === 'MatMul' ? product.inputs[1] : undefined;
  };
  const merged = [...graph.initializers].flatMap(([original, values]) => {
    if (!isFloat(values.type) || values.dims.length === 0) return [];
    const uses = readers(original).flatMap((node) =>
      node.inputs.flatMap((read, input) => (read === original ? [{ node, input }] : [])),
    );
    // Layers with different kernels are different layers, and fresh values are equal by no one's design.
    return uses
      .slice(1)
      .filter(kernelOf)
      .map((use) => ({ use, original, tied: !isPlain(values) && kernelOf(use) === kernelOf(uses[0]) }));
  });
  const guesses = merged.map(({ use: { node, input }, original, tied }) => {
    const name = pool.claim(`${node.outputs[0]}.input_${input}`);
    node.inputs = node.inputs.with(input, name);
    return { name, original, tied };
  });
  graph.nodes = [...guesses.map(({ name, original }) => nodeOf('Identity', original, name)), ...graph.nodes];
  return guesses;
}

function nodeOf(opType: 'Identity' | 'Transpose', input: string, output: string): Node {
  const attributes = toAttributes({ perm: opType === 'Transpose' ? [1, 0] : undefined });
  return { name: '', opType, domain: '', inputs: [input], outputs: [output], attributes };
}

/** Makes each parameter one initializer, and gives the copies that it found. */
export function restoreTies(model: Model, options: TieOptions = {}, precedent?: Precedent): Copy[] {
  const { graph } = model;
  const exporter = exporterOf(model);
  const merged = exporter === 'torch.export' ? markMergedWeights(graph) : [];
  const layers = new Layers(graph);
  // Only the older exporter's Identity may mean something other than it says.
  const identities =
    exporter === 'torch.jit'
      ? [...layers.guessIdentities()]
      : Array.from(
          layers.copies,
          ([name, original]) => merged.find((guess) => guess.name === name) ?? { name, original, tied: true },
        );
  const guesses = exporter === 'other' ? identities : [...layers.guessTransposes(), ...identities];
  const names = guesses.map(({ name }) => name);
  for (const option of ['tied', 'untied'] as const) select(option, options[option], names);
  const copies = guesses.map((guess) => {
    const usual = precedent ? !precedent.stores(guess.name) : guess.tied;
    return {
      ...guess,
      tied: !isSelected(guess.name, options.untied) && (usual || isSelected(guess.name, options.tied)),
    };
  });

  for (const [name, source] of layers.copies) graph.initializers.set(name, graph.initializers.get(source)!);
  const tied = copies.filter((copy) => copy.tied);
  for (const { name } of tied) graph.initializers.delete(name);
  graph.nodes = [
    ...tied.map(({ name, original, transposed }) =>
      nodeOf(transposed ? 'Transpose' : 'Identity', original, name),
    ),
    ...graph.nodes.filter(({ outputs }) => !layers.copies.has(outputs[0])),
  ];
  return copies;
}
