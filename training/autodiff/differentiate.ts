import type { ExternalFile } from '../../graph/onnx/external-data.js';
import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { prune, renameTensors } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import { nextName, readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model, Value } from '../../graph/model.js';
import { readModelOfAnySize } from '../../graph/onnx/external-data.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { ANYTHING, BOOLEAN, checkOptions, listOf, OBJECT } from '../../graph/option-checks.js';
import { withoutPrivateDims } from '../../graph/shapes/dims.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { ownLossesOf } from '../prepare/losses/own-losses.js';
import { openBatch } from '../prepare/open-batch.js';
import { readTrainableModel } from '../prepare/read-trainable.js';
import { renameAxes, withDistinctAxes } from '../prepare/shared-axes.js';
import { rolesOf } from '../prepare/weights/roles.js';
import { SELECTION } from '../prepare/weights/selection.js';
import { restoreWeights, type Provenance } from '../prepare/weights/stored.js';
import type { TieOptions } from '../prepare/weights/ties.js';
import { backward } from './backward.js';

export interface DifferentiateOptions extends TieOptions {
  /** The tensor to differentiate, or several to sum. By default, what the Dragon graph recorded, or else the scalar output. */
  loss?: string | readonly string[];
  /** Initializers, inputs or inner tensors. By default, what the Dragon graph recorded, or else the weights that the Trainer would train. */
  wrt?: string | readonly string[];
  /** Frees a batch size that the export fixed. */
  openBatch?: boolean;
  /** The files that hold the model's weights, if it keeps them outside, as PyTorch's exporter does. */
  externalData?: readonly ExternalFile[];
}

function gradientName(name: string): string {
  return `${name}_grad`;
}

function namesIn(g: GraphBuilder, option: string, given: string | readonly string[]): string[] {
  const names = [given].flat();
  if (names.length === 0 || names.some((name) => typeof name !== 'string')) {
    throw new InputError(`'${option}' must be a tensor's name, or a list of at least one.`);
  }
  const unknown = names.filter((name) => !g.has(name));
  if (unknown.length > 0) {
    throw new InputError(
      `'${option}' names ${unknown.map(quote).join(', ')}, which the model does not have.`,
    );
  }
  return names;
}

function soleOutput(g: GraphBuilder): string {
  const state = new Set([...g.graph.initializers.keys()].map(nextName));
  const floats = g.graph.outputs
    .map(({ name }) => g.value(name))
    .filter(({ name, type }) => isFloat(type) && !state.has(name));
  const scalars = floats.filter(({ dims }) => dims?.length === 0);
  const candidates = scalars.length > 0 ? scalars : floats;
  if (candidates.length === 1) return candidates[0].name;
  const outputs = g.graph.outputs.map(({ name }) => quote(name)).join(', ');
  throw new InputError(
    `The model does not say which tensor is its loss. Set 'loss'; its outputs are ${outputs}.`,
  );
}

function chooseLosses(
  g: GraphBuilder,
  model: Model,
  given: DifferentiateOptions['loss'],
): Map<string, number> {
  const own = given === undefined ? ownLossesOf(model).losses : [];
  if (own.length > 0) return new Map(own.map(({ name, weight }) => [name, weight]));
  const weights = new Map<string, number>();
  for (const name of namesIn(g, 'loss', given ?? soleOutput(g)))
    weights.set(name, (weights.get(name) ?? 0) + 1);
  return weights;
}

function chooseSources(
  g: GraphBuilder,
  model: Model,
  losses: Iterable<string>,
  provenance: Provenance,
  given: DifferentiateOptions['wrt'],
): string[] {
  if (given !== undefined) return [...new Set(namesIn(g, 'wrt', given))];
  const recorded = readTrainingInfo(model)?.parameters.map(({ name }) => name) ?? [];
  if (recorded.length > 0) return recorded;
  const sources = [...rolesOf(g, model, losses, provenance)]
    .filter(([, { trained }]) => trained)
    .map(([name]) => name);
  if (sources.length === 0)
    throw new InputError("The loss depends on no weights. Name the tensors in 'wrt'.");
  return sources;
}

/** Gives each new input and output its name, moving aside any inner tensor that has it. */
class PublicNames {
  readonly renames = new Map<string, string>();
  private readonly fixed: Set<string>;

  constructor(private readonly g: GraphBuilder) {
    const { inputs, outputs, initializers } = g.graph;
    this.fixed = new Set([...[...inputs, ...outputs].map(({ name }) => name), ...initializers.keys()]);
  }

  addInput(name: string, like: Value): Value {
    return this.publish(this.g.input(this.g.names.claim('seed'), like), name);
  }

  addOutput(name: string, value: Value): void {
    const taken = this.fixed.has(value.name) || this.renames.has(value.name);
    const own = this.publish(taken ? this.g.op('Identity', [value]) : value, name);
    this.g.graph.outputs.push({ name: own.name, type: value.type, dims: withoutPrivateDims(value.dims) });
  }

  private publish(value: Value, name: string): Value {
    if (this.fixed.has(name)) {
      throw new InputError(
        `The name ${quote(name)} is needed for a gradient, but is already that of an input, output or weight.`,
      );
    }
    if (this.g.has(name) && !this.renames.has(name)) this.renames.set(name, this.g.names.claim(name));
    this.renames.set(value.name, name);
    this.fixed.add(name);
    return value;
  }
}

/**
 * Reverse-mode differentiation of an ONNX model. The result keeps the model's outputs and adds `NAME_grad` for each
 * tensor in `wrt`. A loss that is not a scalar adds the input `LOSS_grad`, for the gradient that arrives there.
 */
export function differentiate(
  bytes: Uint8Array,
  options: DifferentiateOptions = {},
): Uint8Array<ArrayBuffer> {
  checkOptions('options', options, {
    loss: ANYTHING,
    wrt: ANYTHING,
    tied: SELECTION,
    untied: SELECTION,
    openBatch: BOOLEAN,
    externalData: listOf(OBJECT),
  });
  const model = readTrainableModel(
    options.externalData ? readModelOfAnySize(bytes, options.externalData) : readModel(bytes),
  );
  const provenance = restoreWeights(model, options);
  if (options.openBatch) openBatch(model);
  renameAxes(model.graph, withDistinctAxes(model.graph));
  const g = builderFor(model.graph);
  const names = new PublicNames(g);
  const losses = chooseLosses(g, model, options.loss);
  const sources = chooseSources(g, model, losses.keys(), provenance, options.wrt);
  const seeds = [...losses].map(([name, weight]): [string, Value] => {
    const loss = g.value(name);
    if (loss.dims?.length === 0) return [name, g.scalar(weight, loss.type)];
    const seed = names.addInput(gradientName(name), loss);
    return [name, weight === 1 ? seed : g.mul(seed, weight)];
  });
  for (const [name, gradient] of backward(g, new Map(seeds), sources)) {
    names.addOutput(gradientName(name), { ...g.value(name), name: gradient.name });
  }
  prune(model.graph);
  renameTensors(model.graph, names.renames);
  return writeModel(attachFunctions(model));
}
