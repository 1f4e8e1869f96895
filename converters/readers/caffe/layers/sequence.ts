import { InputError } from '../../../../graph/errors.js';
import type { Layer, Translations } from '../layer.js';
import { fields, outputCount, weightAndBias } from './fields.js';

const MOST_INDICATORS = 2 ** 22;

/** Bottoms: the sequence, its continuation flags, maybe an input for all steps, and with `expose_hidden` two states. */
function lstm(layer: Layer): void {
  const param = layer.param('recurrent');
  param.ignore('debug_info');
  const states = param.bool('expose_hidden') ? 2 : 0;
  const [x, cont, ...rest] = layer.inputs(2 + states, 3 + states);
  const [still = ''] = rest.length > states ? rest.splice(0, 1) : [];
  const weight = (): string => layer.blob(param, 'weight_filler');
  const first = [weight(), layer.blob(param, 'bias_filler')];
  const stillWeight = still && weight();
  const inputs = [x, cont, ...first, weight(), still, stillWeight, ...rest];
  layer.add('LSTM', inputs, layer.outputs(1 + states), { num_output: outputCount(param) });
}

/** Every sequence of the batch starts at step 0. */
function continuationIndicator(layer: Layer): void {
  const param = layer.param('continuation_indicator');
  const [steps, batch] = [param.int('time_step') ?? 0, param.int('batch_size') ?? 0];
  if (steps < 1 || batch < 1 || steps * batch > MOST_INDICATORS)
    throw new InputError(
      `it needs a time_step and a batch_size of 1 or more, and at most ${MOST_INDICATORS} flags.`,
    );
  const values = Array<number>(steps * batch)
    .fill(1)
    .fill(0, 0, batch);
  layer.emit('GivenTensorFill', layer.inputs(0), { dims: [steps, batch], values });
}

function embed(layer: Layer): void {
  const param = layer.param('embed');
  const sizes = fields(param, { input_dim: 'int', num_output: 'int' });
  layer.emit('Embed', [...layer.inputs(1), ...weightAndBias(layer, param)], sizes);
}

export const sequenceLayers: Translations = {
  LSTM: lstm,
  ContinuationIndicator: continuationIndicator,
  Embed: embed,
};
