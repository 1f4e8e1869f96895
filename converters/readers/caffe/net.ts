import { InputError } from '../../../graph/errors.js';
import type { TensorType } from '../../../graph/model.js';
import type { Network, Phase, Weights } from '../../network/operator.js';
import { describeField, type Message } from '../protobuf/message.js';
import { unnest } from '../weights/nesting.js';
import { words } from '../words.js';
import { Blobs } from './blobs.js';
import { assumeColourImages, declaredInputs, openInputSizes, picturesOf } from './inputs.js';
import { describeLayer, Layer, type NetContext } from './layer.js';
import { TRANSLATIONS } from './layers/index.js';
import { upgradeLayer } from './old-layers.js';
import { Parameters } from './parameters.js';
import { isIncluded, readState } from './rules.js';

export interface CaffeOptions {
  weights?: Weights;
  inputs?: ReadonlyMap<string, Partial<TensorType>>;
  /** Decides which layers are kept. */
  phase?: Phase;
  /** When given, fillers make the weights that are missing. */
  fillSeed?: number;
}

/** Caffe ignores a block that belongs to another type of layer. A block from some fork may matter. */
const KNOWN_BLOCKS = words(`
  accuracy argmax batch_norm bias cast concat contrastive_loss convolution crop data drop_block dropout
  dummy_data eltwise elu embed exp expand_dims flatten focal_loss group_norm hdf5_data hdf5_output hinge_loss
  image_data infogain_loss inner_product input log loss lrn memory_data mpi mvn normalize parameter permute
  pooling power prelu proposal python reduction relu reshape resize roi_pooling scale sigmoid slice
  smooth_l1_loss softmax spp tanh threshold tile transform window_data`);

const BLOB_NAME = /^.+\/param:\d+$/;
const MOST_PROBLEMS_LISTED = 20;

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

  const context = {
    blobs,
    parameters,
    warnings: network.warnings,
    phase: state.phase,
    pictures: [],
    described: new Set(options.inputs?.keys()),
    isOldFormat: net.has('layers'),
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
  network.warnings.push(...parameters.warnings());
  network.pictures = picturesOf(network, context.pictures);
  openInputSizes(network);
  assumeColourImages(network, options.inputs);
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

/** Goes on past a faulty layer, so that all faults are reported at once. */
function addLayers(protos: readonly Message[], network: Network, context: NetContext): void {
  const problems: string[] = [];
  protos.forEach((proto, index) => {
    const [type, tops] = [proto.string('type') ?? '', proto.strings('top')];
    const name = proto.string('name') || (tops[0] ?? `layer_${index + 1}`);
    try {
      addLayer(new Layer(name, type, proto, context), network);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      problems.push(`${describeLayer(name, type)}: ${error.message}`);
      for (const top of tops) context.blobs.write(top);
    }
  });
  const unlisted = problems.splice(MOST_PROBLEMS_LISTED).length;
  if (unlisted > 0) problems.push(`${unlisted} more layers have faults.`);
  if (problems.length > 0) throw new InputError(problems.join('\n'));
}

/** What we cannot translate goes on as an operator or argument that the lowerings report with the rest. */
function addLayer(layer: Layer, network: Network): void {
  const translate = TRANSLATIONS.get(layer.type);
  if (translate) translate(layer);
  else layer.add(`Caffe layer ${layer.type}`, layer.bottoms, layer.tops);
  if (!layer.isFed) for (const top of layer.tops) layer.net.blobs.write(top);
  addLosses(layer, network.losses);
  const last = layer.operators.at(-1);
  if (translate && last)
    for (const name of unknownFields(layer.proto)) last.args.set(`Caffe field ${name}`, 0);
  for (const operator of layer.operators) network.operators.push(operator);
}

function addLosses(layer: Layer, losses: Network['losses']): void {
  const stated = layer.proto.floats('loss_weight');
  const weights = layer.lossWeight === undefined ? stated : [layer.lossWeight > 0 ? 1 : 0];
  layer.tops.forEach((top, i) => {
    if (!(weights[i] > 0)) return;
    if (layer.isFed) return layer.warn('its loss is computed outside the model, so it trains nothing.');
    losses.set(top, weights[i]);
    layer.net.blobs.expose(top);
  });
}

function unknownFields(proto: Message): string[] {
  proto.ignore('mirror_stage');
  for (const spec of proto.messages('param')) spec.ignore('name', 'lr_mult', 'decay_mult', 'share_mode');
  const names = proto.unread().map(({ name }) => name);
  return names.filter((name) => !(name.endsWith('_param') && KNOWN_BLOCKS.has(name.replace(/_param$/, ''))));
}
