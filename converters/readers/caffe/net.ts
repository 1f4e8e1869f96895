import { InputError, quote } from '../../../graph/errors.js';
import type { TensorType } from '../../../graph/model.js';
import { asClause } from '../../lowerings/lower-operator.js';
import type { Network, Operator, Phase, Weights } from '../../network/operator.js';
import { describeField, type Message } from '../protobuf/message.js';
import { unnest } from '../weights/nesting.js';
import { words } from '../words.js';
import { Blobs } from './weights/blobs.js';
import { cropWarnings } from './crop-alignment.js';
import { FlavourChoice, type Flavour } from './flavour.js';
import { assumeChannels, declaredInputs, openInputSizes, picturesOf } from './inputs.js';
import { Layer, type NetContext } from './layer.js';
import { computedOutside } from './layers/data.js';
import { fasterRcnnTraining } from './layers/detection.js';
import { translationOf } from './layers/index.js';
import { upgradeLayer } from './old-layers.js';
import { Parameters } from './weights/parameters.js';
import { isIncluded, readState } from './rules.js';

export interface CaffeOptions {
  weights?: Weights;
  inputs?: ReadonlyMap<string, Partial<TensorType>>;
  /** Decides which layers are kept. */
  phase?: Phase;
  /** When given, fillers make the weights that are missing. */
  fillSeed?: number;
  /** Overrules what the files show. */
  caffe?: Flavour;
}

/** Caffe ignores a block that belongs to another type of layer. A block from some fork may matter. */
const KNOWN_BLOCKS = words(`
  accuracy argmax batch_norm bias cast clip concat contrastive_loss convolution crop data drop_block dropout
  dummy_data eltwise elu embed exp expand_dims flatten focal_loss group_norm hdf5_data hdf5_output hinge_loss
  image_data infogain_loss inner_product input log loss lrn memory_data mpi mvn normalize parameter permute
  pooling power prelu proposal python recurrent reduction relu reshape resize roi_pooling scale sigmoid slice
  smooth_l1_loss softmax spp swish tanh threshold tile transform window_data`);

const BLOB_NAME = /^.+\/param:\d+$/;

export function isCaffeNet(message: Message): boolean {
  return message.has('layer') || message.has('layers');
}

export function readCaffeNet(net: Message, options: CaffeOptions): { network: Network; weights: Weights } {
  const protos = [...net.messages('layer'), ...net.messages('layers').map(upgradeLayer)];
  const state = readState(net.message('state'), options.phase);
  const network = emptyNetwork(net.string('name') ?? '', state.phase);
  const weights = unnest(options.weights ?? new Map(), blobsOf(protos));
  const blobs = new Blobs(network.inputs);
  const parameters = new Parameters(weights, options.fillSeed);
  for (const [name, dims] of declaredInputs(net)) blobs.feed(name, dims);
  net.ignore('force_backward', 'debug_info');
  const unknown = net.fields.find(({ wasRead }) => !wasRead);
  if (unknown) throw new InputError(`${describeField(unknown)} is not part of a Caffe net.`);

  const context: NetContext = {
    blobs,
    parameters,
    warnings: network.warnings,
    phase: state.phase,
    pictures: [],
    described: new Set(options.inputs?.keys()),
    choice: new FlavourChoice(protos, weights, options.caffe),
  };
  addLayers(
    protos.filter((proto) => isIncluded(proto, state)),
    network,
    context,
  );
  if (network.operators.length === 0) {
    throw new InputError(`The net has no layer that computes anything in the ${state.phase} phase.`);
  }
  Object.assign(network, parameters.training(), { outputs: blobs.outputs() });
  network.warnings.push(
    ...context.choice.warnings(),
    ...cropWarnings(network.operators),
    ...parameters.warnings(),
  );
  network.detector = fasterRcnnTraining(context, network.operators);
  network.pictures = picturesOf(network, context.pictures, Boolean(options.weights?.size));
  openInputSizes(network);
  assumeChannels(network, options.inputs);
  return { network, weights };
}

function emptyNetwork(name: string, phase: Phase): Network {
  const [inputs, losses, multipliers] = [new Map(), new Map(), new Map()];
  return {
    name,
    dialect: '2019',
    phase,
    operators: [],
    inputs,
    outputs: [],
    losses,
    multipliers,
    warnings: [],
  };
}

function blobsOf(protos: readonly Message[]): (name: string) => boolean {
  const layers = new Set(protos.map((proto) => proto.string('name')));
  return (name) => BLOB_NAME.test(name) && layers.has(name.slice(0, name.lastIndexOf('/')));
}

/** A faulty layer goes on as one operator that carries the fault, so that it is reported with all the others. */
function addLayers(protos: readonly Message[], network: Network, context: NetContext): void {
  protos.forEach((proto, index) => {
    const name = proto.string('name') || (proto.strings('top')[0] ?? `layer_${index + 1}`);
    try {
      addLayer(new Layer(name, proto.string('type') ?? '', proto, context), network);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      network.operators.push(faultyLayer(name, proto, context.blobs, asClause(error.message)));
    }
  });
}

function faultyLayer(name: string, proto: Message, blobs: Blobs, fault: string): Operator {
  const inputs = blobs.readKnown(proto.strings('bottom'));
  const outputs = proto.has('top') ? proto.strings('top') : [name];
  for (const top of outputs) blobs.write(top);
  const layer = { type: proto.string('type') ?? '' };
  return { name, type: '', inputs, outputs, args: new Map(), layer, faults: [fault] };
}

function addLayer(layer: Layer, network: Network): void {
  const translate = translationOf(layer);
  // A layer with no top only shows or saves its bottoms, unless it is a loss.
  if (!translate && layer.tops.length === 0 && !/loss/i.test(layer.type)) return computedOutside(layer);
  if (!translate) throw new InputError('unsupported layer.');
  translate(layer);
  if (!layer.isFed) for (const top of layer.tops) layer.net.blobs.write(top);
  addLosses(layer, network.losses);
  const faults = unknownFields(layer.proto);
  for (const operator of layer.operators) network.operators.push(operator);
  // Every top of the layer is in doubt, and not only the last.
  const writers = layer.operators.filter(({ outputs }) => outputs.some((name) => layer.tops.includes(name)));
  if (faults.length > 0) for (const operator of writers) operator.faults = faults;
}

function addLosses(layer: Layer, losses: Network['losses']): void {
  const stated = layer.proto.floats('loss_weight');
  const weights = layer.lossWeight === undefined ? stated : [layer.lossWeight];
  layer.tops.forEach((top, i) => {
    if (!weights[i]) return;
    if (layer.isFed) return layer.warn('its loss is computed outside the model, so it trains nothing.');
    losses.set(top, weights[i]);
    layer.net.blobs.expose(top);
  });
}

function unknownFields(proto: Message): string[] {
  proto.ignore('mirror_stage');
  for (const spec of proto.messages('param')) spec.ignore('name', 'lr_mult', 'decay_mult', 'share_mode');
  return proto
    .unread()
    .filter(({ name }) => !(name.endsWith('_param') && KNOWN_BLOCKS.has(name.replace(/_param$/, ''))))
    .map(({ name, line }) => `unknown field ${quote(name)}${line ? ` on line ${line}` : ''}`);
}
