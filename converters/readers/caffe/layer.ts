import { InputError, quote } from '../../../graph/errors.js';
import type { CaffeRcnnTraining } from '../../../graph/metadata/detector-training.js';
import type { Preprocessing } from '../../../graph/metadata/pictures.js';
import type { Dim } from '../../../graph/model.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import type { ArgumentValue, Operator, Phase } from '../../network/operator.js';
import { Message } from '../protobuf/message.js';
import { blobName, storedBlobs } from '../weights/caffemodel.js';
import type { Blobs } from './weights/blobs.js';
import type { Difference, Flavour, FlavourChoice } from './flavour.js';
import type { Parameter, Parameters } from './weights/parameters.js';

/** Undefined, like an empty list, leaves the argument out. */
export type Arguments = Record<string, ArgumentValue | boolean | undefined>;

/** Turns a layer into operators, by layer type. */
export type Translations = Record<string, (layer: Layer) => void>;

export interface NetContext {
  blobs: Blobs;
  parameters: Parameters;
  warnings: string[];
  phase: Phase;
  pictures: Partial<Preprocessing>[];
  /** What its proposal layers have shown of a Faster R-CNN. `targets` are the tops that its last losses read. */
  fasterRcnn?: CaffeRcnnTraining & { targets?: { labels: string; deltas: string } };
  /** The tensors that the user has described as inputs. */
  described: ReadonlySet<string>;
  choice: FlavourChoice;
}

/** One layer, and the operators that it has become so far. */
export class Layer {
  readonly operators: Operator[] = [];
  /** Tensor names. */
  readonly bottoms: string[];
  readonly tops: string[];
  /** Whether its tops are inputs of the network. */
  isFed = false;
  /** Set by a loss: the weight of its top in the net's loss. */
  lossWeight?: number;
  private readonly specs: Message[];
  private readonly origin: Operator['layer'];
  private blobCount = 0;

  constructor(
    readonly name: string,
    readonly type: string,
    readonly proto: Message,
    readonly net: NetContext,
  ) {
    this.origin = { type };
    this.tops = proto.strings('top');
    this.specs = proto.messages('param');
    const propagates = proto.bools('propagate_down');
    this.bottoms = proto.strings('bottom').map((blob, i) => {
      const tensor = net.blobs.read(blob);
      const stops = propagates[i] === false && net.blobs.isComputed(tensor);
      return stops ? this.step('StopGradient', [tensor]) : tensor;
    });
  }

  /** The bottoms, of which there must be between `least` and `most`. */
  inputs(least: number, most = least): string[] {
    return counted(this.bottoms, 'bottom', 'takes', least, most);
  }

  /** The tops, of which there must be between `least` and `most`. */
  outputs(least: number, most = least): string[] {
    return counted(this.tops, 'top', 'gives', least, most);
  }

  /** Whose reading of the layer counts. Call it only where that changes a value: the report then says so. */
  flavour(difference: Difference): Flavour {
    return this.net.choice.decide(difference, `${this.type} ${quote(this.name)}`);
  }

  /** The blobs that the weights hold for it. */
  stored(): TensorData[] {
    return storedBlobs(this.net.parameters.weights, this.name);
  }

  /** The block named `${stem}_param`. */
  param(stem: string): Message {
    const block = this.proto.message(`${stem}_param`);
    block.ignore('engine');
    return block;
  }

  /** The tensor of the layer's next learned blob, filled as `block.field` says or else with `fallback`. */
  blob(block: Message, field: string, fallback = 0, isFrozen = false): string {
    const filler = block.has(field) ? block.message(field) : fallback;
    block.ignore(field);
    return this.addBlob(filler, isFrozen ? 'frozen' : field === 'weight_filler' ? 'weight' : 'other');
  }

  /** The tensor of the layer's next blob, which no optimizer changes. */
  frozenBlob(value: number): string {
    return this.addBlob(value, 'frozen');
  }

  /** Adds the operator that writes the layer's one top. */
  emit(type: string, inputs: string[], args: Arguments = {}): void {
    this.add(type, inputs, this.outputs(1), args);
  }

  /** Adds an operator on the way to the top, and gives its output. */
  step(type: string, inputs: string[], args: Arguments = {}): string {
    const output = this.temporary();
    this.add(type, inputs, [output], args);
    return output;
  }

  temporary(): string {
    return `${this.name}/step:${this.operators.length}`;
  }

  add(type: string, inputs: string[], outputs: string[], args: Arguments = {}): void {
    const given = Object.entries(args).flatMap(([key, value]): [string, ArgumentValue][] => {
      if (value === undefined || (Array.isArray(value) && value.length === 0)) return [];
      return [[key, typeof value === 'boolean' ? Number(value) : value]];
    });
    this.operators.push({
      name: this.name,
      type,
      inputs,
      outputs: [...outputs],
      args: new Map(given),
      layer: this.origin,
    });
  }

  /** Makes the tops inputs of the network, and gives their names. */
  feedTops(shapes: readonly (readonly Dim[] | undefined)[] = []): string[] {
    this.isFed = true;
    return this.tops.map((top, i) => this.net.blobs.feed(top, shapes[i], this.name));
  }

  warn(text: string): void {
    this.net.warnings.push(`${describeLayer(this.name, this.type)}: ${text}`);
  }

  private addBlob(filler: Parameter['filler'], role: Parameter['role']): string {
    const index = this.blobCount++;
    const spec = this.specs[index] ?? new Message();
    return this.net.parameters.add({ name: blobName(this.name, index), spec, filler, role });
  }
}

function counted(blobs: string[], noun: string, verb: string, least: number, most: number): string[] {
  const { length } = blobs;
  if (length >= least && length <= most) return blobs;
  const range = least === most ? least : most === Infinity ? `at least ${least}` : `${least} to ${most}`;
  throw new InputError(`it has ${length} ${noun}${length === 1 ? '' : 's'}, and ${verb} ${range}.`);
}

function describeLayer(name: string, type: string): string {
  return `Layer ${quote(name)} of type ${quote(type)}`;
}
