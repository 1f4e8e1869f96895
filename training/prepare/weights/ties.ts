// PyTorch's exporters lose track of which weights are one parameter. They store weights that happen to be equal
// once, and they store one parameter twice where a layer reads it transposed. This tells the two apart again.
import { toAttributes } from '../../../graph/attributes.js';
import { STOP_GRADIENT } from '../../../graph/metadata/training-info.js';
import type { Graph, Model, Node } from '../../../graph/model.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import { readersIn, usesOf, type Readers } from '../tracing.js';
import { isPlain, MergedWeights, type Merge } from './merged.js';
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

export interface Ties {
  copies: readonly Copy[];
  /** By stored weight: the other names that select it, which are those of its copies and PyTorch's own. */
  aliases: ReadonlyMap<string, readonly string[]>;
  /** Those that are no parameters, though they may have been stored with one. */
  constants: ReadonlySet<string>;
}

interface Guess extends Copy {
  transposed?: boolean;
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

/** Gives each merged use an Identity, as the older exporter would have written. */
function markMerges(graph: Graph, merges: readonly Merge[]): void {
  for (const { node, input, name } of merges) node.inputs = node.inputs.with(input, name);
  graph.nodes = [...merges.map(({ name, source }) => nodeOf('Identity', source, name)), ...graph.nodes];
}

/** What else a user may call each stored weight. `names` has PyTorch's name for those that the file calls otherwise. */
function aliasesOf(copies: readonly Copy[], names: ReadonlyMap<string, string>): Map<string, string[]> {
  const aliases = new Map(Array.from(names, ([weight, name]) => [weight, [name]]));
  for (const { name, original } of copies.filter(({ tied }) => tied).toReversed())
    aliases.set(original, [...(aliases.get(original) ?? []), name, ...(aliases.get(name) ?? [])]);
  return aliases;
}

function nodeOf(opType: 'Identity' | 'Transpose', input: string, output: string): Node {
  const attributes = toAttributes({ perm: opType === 'Transpose' ? [1, 0] : undefined });
  return { name: '', opType, domain: '', inputs: [input], outputs: [output], attributes };
}

/** Makes each parameter one initializer, and gives the copies that it found. */
export function restoreTies(model: Model, options: TieOptions = {}, precedent?: Precedent): Ties {
  const { graph } = model;
  const exporter = exporterOf(model);
  const search = exporter === 'torch.export' ? new MergedWeights(model) : undefined;
  // A checkpoint may hold a copy for a weight's first layer too, and `tied` may name one.
  const merged = search?.find((name) => !!precedent?.stores(name) || !!options.tied?.includes(name)) ?? [];
  const renamed = [...graph.initializers.keys()].flatMap((name) => {
    const parameter = search?.parameterOf(name);
    return parameter ? [[name, parameter] as const] : [];
  });
  // A copy that has no name in PyTorch goes by that of the weight which it was split from.
  const split = merged.flatMap(({ name, source, parameter }) =>
    parameter || !search!.fixed.has(name) ? [[name, parameter ?? source] as const] : [],
  );
  markMerges(graph, merged);
  const layers = new Layers(graph);
  // Only the older exporter's Identity may mean something other than it says.
  const identities =
    exporter === 'torch.jit'
      ? [...layers.guessIdentities()]
      : Array.from(
          layers.copies,
          ([name, original]) => merged.find((guess) => guess.name === name) ?? { name, original, tied: true },
        );
  const guesses: Guess[] = exporter === 'other' ? identities : [...layers.guessTransposes(), ...identities];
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
  return {
    copies,
    aliases: aliasesOf(copies, new Map([...renamed, ...split])),
    constants: search?.fixed ?? new Set(),
  };
}
