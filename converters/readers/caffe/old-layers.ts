import { InputError } from '../../../graph/errors.js';
import { Message, type Field } from '../protobuf/message.js';

/** The types that are not simply their enumerator in camel case. */
const IRREGULAR_TYPES = new Map([
  ['ABSVAL', 'AbsVal'],
  ['ARGMAX', 'ArgMax'],
  ['BNLL', 'BNLL'],
  ['HDF5_DATA', 'HDF5Data'],
  ['HDF5_OUTPUT', 'HDF5Output'],
  ['LRN', 'LRN'],
  ['MVN', 'MVN'],
  ['RELU', 'ReLU'],
  ['SOFTMAX_LOSS', 'SoftmaxWithLoss'],
  ['TANH', 'TanH'],
]);

/** Lists with an entry for each blob, and the field of ParamSpec that each became. */
const PER_BLOB = new Map([
  ['param', 'name'],
  ['blobs_lr', 'lr_mult'],
  ['weight_decay', 'decay_mult'],
  ['blob_share_mode', 'share_mode'],
]);

/** Rewrites an entry of the old `layers` list as one of `layer`. */
export function upgradeLayer(old: Message): Message {
  if (old.has('layer')) {
    throw new InputError("The net is in Caffe's format of 2013. Run upgrade_net_proto_text on it first.");
  }
  const specs: Message[] = [];
  for (const [list, name] of PER_BLOB) {
    const entries = old.fields.filter((field) => field.name === list);
    entries.forEach((field, blob) => (specs[blob] ??= new Message()).fields.push({ ...field, name }));
  }
  return new Message([
    ...old.fields.filter(({ name }) => name !== 'type' && !PER_BLOB.has(name)),
    { name: 'type', value: modernType(old.label('type') ?? '') },
    ...specs.map((value): Field => ({ name: 'param', value })),
  ]);
}

function modernType(type: string): string {
  if (type !== type.toUpperCase()) return type;
  const capitalised = (word: string): string => word.charAt(0) + word.slice(1).toLowerCase();
  return IRREGULAR_TYPES.get(type) ?? type.split('_').map(capitalised).join('');
}
