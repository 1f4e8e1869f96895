import { quote } from '../../../graph/errors.js';
import type { Weights } from '../../network/operator.js';
import { Message } from '../protobuf/message.js';
import { storedBlobs } from '../weights/caffemodel.js';
import { words } from '../words.js';

export const FLAVOURS = ['bvlc', 'dragon'] as const;

/** BVLC Caffe and Dragon read the same files, and differ in some defaults. Other forks have BVLC's. */
export type Flavour = (typeof FLAVOURS)[number];

const NAMES: Record<Flavour, string> = { bvlc: 'BVLC Caffe', dragon: 'Dragon' };

const DRAGON_LAYERS = words(`
  Add BilinearResize Cast DropBlock ExpandDims GN L2Loss MPIBroadcast MPIGather NNResize SigmoidWithFocalLoss
  SoftmaxWithFocalLoss StopGradient`);

/** As `TYPE:path`, where `*` is any type. */
const DRAGON_FIELDS = words(`
  *:mirror_stage BN:batch_norm_param BN:scale_param MemoryData:bottom Proposal:proposal_param.stride
  Tile:tile_param.multiples *:loss_param.normalization=UNIT`);

/** The path of each field, with and without an enumerator's value. It marks none of them as read. */
function pathsIn({ fields }: Message): string[] {
  return fields.flatMap(({ name, value }) => {
    if (value instanceof Message) return [name, ...pathsIn(value).map((path) => `${name}.${path}`)];
    return typeof value === 'object' ? [name, `${name}=${value.word}`] : [name];
  });
}

/** What shows that Dragon ran the layer. */
function signOfDragon(proto: Message, weights: Weights): string | undefined {
  const [name, type] = ['name', 'type'].map((field) => proto.string(field) ?? '');
  if (DRAGON_LAYERS.has(type)) return `only Dragon has the layer type ${type}`;
  const field = pathsIn(proto).find((path) =>
    [type, '*'].some((owner) => DRAGON_FIELDS.has(`${owner}:${path}`)),
  );
  if (field) return `the layer ${quote(name)} has Dragon's ${field}`;
  const blobs = type === 'BatchNorm' || type === 'BN' ? storedBlobs(weights, name) : [];
  const isDragons =
    blobs.length === 4 && blobs.every(({ dims }) => dims.length === 1) && !proto.has('bn_param');
  return isDragons ? `the weights of ${quote(name)} are Dragon's four blobs` : undefined;
}

/** What each flavour does about one subject, as a clause such as "k is 1". */
export type Difference = Record<Flavour, string>;

/** The flavour of one net, and the layers whose values it has decided. */
export class FlavourChoice {
  readonly flavour: Flavour;
  private readonly reason: string;
  private readonly decided = new Map<Difference, Set<string>>();

  constructor(protos: readonly Message[], weights: Weights, given?: Flavour) {
    const sign = protos.map((proto) => signOfDragon(proto, weights)).find(Boolean);
    this.flavour = given ?? (sign ? 'dragon' : 'bvlc');
    this.reason = given ? 'that was asked for' : (sign ?? "nothing in the files is Dragon's own");
  }

  /** Gives the flavour, and notes that it matters to `layer`. */
  decide(difference: Difference, layer: string): Flavour {
    this.decided.set(difference, (this.decided.get(difference) ?? new Set()).add(layer));
    return this.flavour;
  }

  warnings(): string[] {
    const { flavour, reason } = this;
    const other = flavour === 'bvlc' ? 'dragon' : 'bvlc';
    return Array.from(this.decided, ([difference, [first, ...others]]) => {
      const layers = others.length > 0 ? `${first} and ${others.length} more` : first;
      return (
        `${layers}: ${difference[flavour]}, as in ${NAMES[flavour]}, since ${reason}. ` +
        `With --caffe ${other}, ${difference[other]}.`
      );
    });
  }
}
