import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { readNpz } from '../../../graph/files/npz.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { expectAllClose } from '../../support/compare.js';
import { judge, requiresPython } from '../../support/python.js';
import { lowerOne, runOne, type OneOperator } from './support.js';

describe('RNN, beside PyTorch', () => {
  const folder = temporaryFolder();
  if (requiresPython('torch')) beforeAll(() => judge('recurrent.py', folder));

  function recorded(rnn_mode: string) {
    const { x, w, h, c, w_grad, ...expected } = Object.fromEntries(
      readNpz(readFileSync(join(folder, `${rnn_mode}.npz`))),
    );
    const spec: OneOperator = {
      type: 'RNN',
      dialect: '2024',
      args: { rnn_mode, hidden_size: 4, num_layers: 2, bidirectional: Number(rnn_mode !== 'RNN_TANH') },
      inputs: { x, h, ...(c && { c }) },
      weights: { w },
      reads: c ? ['x', 'w', 'h', 'c'] : ['x', 'w', 'h'],
      outputs: c ? ['y', 'hy', 'cy'] : ['y', 'hy'],
    };
    return { spec, expected, w_grad };
  }

  it.each(['LSTM', 'GRU', 'RNN_TANH', 'RNN_RELU'])('%s, with fixed and with open sizes', async (mode) => {
    const { spec, expected } = recorded(mode);
    expectAllClose(await runOne(spec), expected);
    expectAllClose(await runOne({ ...spec, open: () => true }), expected);
  });

  it("takes 2022's Recurrent, whose modules do not say how many layers they have", async () => {
    const { spec, expected } = recorded('GRU');
    const earlier = {
      ...spec,
      type: 'Recurrent',
      args: { rnn_mode: 'gru', hidden_size: 4, input_size: 3, bidirectional: 1 },
      open: () => true,
    };
    expectAllClose(await runOne(earlier), expected);
    expect(lowerOne(earlier).warnings).toEqual([expect.stringContaining('holds 2 layers')]);
  });

  it('refuses a weight of another length', () => {
    const { spec } = recorded('GRU');
    expect(() => lowerOne({ ...spec, args: { ...spec.args, hidden_size: 5 } })).toThrow(
      /'w' do not make whole layers/,
    );
  });
});
