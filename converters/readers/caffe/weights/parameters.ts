import { quote } from '../../../../graph/errors.js';
import type { Network, Weights } from '../../../network/operator.js';
import type { Message } from '../../protobuf/message.js';
import { fill } from './fillers.js';

export interface Parameter {
  /** Its tensor, unless it is shared with an earlier layer. */
  name: string;
  /** Its ParamSpec. */
  spec: Message;
  /** A FillerParameter, or the value of every element. */
  filler: Message | number;
  role: 'weight' | 'other' | 'frozen';
}

type Training = Pick<Network, 'trainable' | 'multipliers' | 'fillers'>;

const MOST_NAMES_LISTED = 5;

/** The learned blobs of a net: which are shared, trained and filled. */
export class Parameters {
  private readonly owners = new Map<string, string>();
  private readonly owned = new Map<string, Parameter>();

  constructor(
    readonly weights: Weights,
    private readonly fillSeed?: number,
  ) {}

  /** Gives the name of the tensor to read. */
  add(parameter: Parameter): string {
    const { name, spec } = parameter;
    const sharedAs = spec.string('name');
    const owner = (sharedAs && this.owners.get(sharedAs)) || name;
    if (sharedAs) this.owners.set(sharedAs, owner);
    if (!this.owned.has(owner)) this.owned.set(owner, parameter);
    // A .caffemodel holds a shared blob once for each layer, and maybe not for the one that comes first here.
    const copy = owner === name ? undefined : this.weights.get(name);
    if (copy) this.weights.set(owner, this.weights.get(owner) ?? copy).delete(name);
    return owner;
  }

  training(): Training {
    const training: Required<Training> = { trainable: [], multipliers: new Map(), fillers: new Map() };
    const { fillSeed } = this;
    for (const [name, { spec, filler, role }] of this.owned) {
      if (fillSeed !== undefined && !this.weights.has(name)) {
        training.fillers.set(name, (dims) => fill(name, filler, dims, fillSeed));
      }
      const [learningRate, weightDecay] = [spec.float('lr_mult') ?? 1, spec.float('decay_mult') ?? 1];
      if (role === 'frozen' || !(learningRate > 0)) continue;
      training.trainable.push(name);
      training.multipliers.set(name, { learningRate, weightDecay });
    }
    return training;
  }

  warnings(): string[] {
    const zeroed = [...this.owned.values()].filter(
      ({ name, filler, role }) => role === 'weight' && filler === 0 && !this.weights.has(name),
    );
    if (this.fillSeed === undefined || zeroed.length === 0) return [];
    const listed = zeroed.slice(0, MOST_NAMES_LISTED).map(({ name }) => quote(name));
    if (zeroed.length > listed.length) listed.push(`${zeroed.length - listed.length} more`);
    return [
      `These weights have no weight_filler, so they start at zero and may never learn: ${listed.join(', ')}. ` +
        'Add fillers, or give pretrained weights.',
    ];
  }
}
