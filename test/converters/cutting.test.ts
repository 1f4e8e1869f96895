import { describe, expect, it } from 'vitest';
import { convert } from '../../converters/convert.js';
import { convertCase, loadCase } from '../support/cases.js';
import { expectClose, expectRecorded } from '../support/compare.js';
import { runOnStock } from '../support/run.js';
import { t } from './lowerings/support.js';

const graphOf = (...operators: string[]) =>
  operators
    .map((line) => line.split(' '))
    .map(
      ([output, , type, ...inputs]) =>
        `op { type: "${type}" name: "${type}" ${inputs.map((name) => `input: "${name}"`).join(' ')} output: "${output}" }`,
    )
    .join('\n') + 'output: "y"';

describe('a graph with an operator that is not supported', () => {
  const graph = graphOf('h = Neg x', 'h = Mystery h', 'h = Square h', 'y = Exp h');

  it('is refused with the tensors to cut at, even where a name is reused', () => {
    expect(() => convert(graph)).toThrow(
      "To leave out Mystery 'Mystery', convert what comes before it with --outputs h#1, or what follows it with --input h#2=TYPE:DIMS.",
    );
  });

  it.each([
    [{ outputs: ['h#1'] }, 'x', 'h#1', -2],
    [{ inputs: { 'h#2': { dims: [] } } }, 'h#2', 'y', Math.exp(4)],
    [{ inputs: { h: { dims: [] } } }, 'h', 'y', Math.exp(2)],
  ])('converts with %j', async (options, input, output, expected) => {
    const { model, report } = convert(graph, options);
    expect(report.inputs.map(({ name }) => name)).toEqual([input]);
    expectClose((await runOnStock(model, { [input]: t(2) }))[output], t(expected));
  });
});

it.each(['graph', 'onnx'])('the halves of a Faster R-CNN %s give what the whole does', async (form) => {
  const recorded = loadCase(`dragon-models/seetadet-faster-rcnn-${form}`);
  const fault = (() => {
    try {
      convertCase(recorded, {
        inputs: { ...recorded.inputTypes, grid_info: { type: 'int64', dims: [4, 2] } },
      });
    } catch (error) {
      return String(error);
    }
  })()!;
  const cuts = Array.from(fault.matchAll(/--input (\S+)=TYPE/g), ([, name]) => name);
  expect(cuts).toHaveLength(4);
  const rois = await runOnStock(convertCase(recorded, { outputs: cuts }).model, recorded.inputs);
  const { model, report } = convertCase(recorded, {
    inputs: Object.fromEntries(cuts.map((name) => [name, { dims: [null, 5] }])),
  });
  expect(report.inputs.map(({ name }) => name).sort()).toEqual([...cuts, 'img'].sort());
  expectRecorded(await runOnStock(model, { ...recorded.inputs, ...rois }), recorded);
});

describe('several sets of weights', () => {
  const graph = graphOf('y = Mul a b');

  it('are merged', async () => {
    const { model } = convert(graph, { weights: [{ a: t(2) }, new Map([['b', t(3)]])] });
    expectClose((await runOnStock(model, {})).y, t(6));
  });

  it('may not clash', () => {
    expect(() => convert(graph, { weights: [{ a: t(2), b: t(1) }, { b: t(3) }] })).toThrow(
      "'b' is in both weights[0] and weights[1]",
    );
  });
});
