import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as ort from 'onnxruntime-node';
import { describe, expect, it } from 'vitest';
import { convert, type ConvertOptions } from '../../converters/convert.js';
import { DragonGraph } from '../../converters/dragon-graph/dragon-graph.js';
import { readWeights } from '../../converters/readers/index.js';
import { formatReport } from '../../converters/report.js';
import { createSession } from '../../custom-ops/node/index.js';
import { InputError } from '../../graph/errors.js';
import { readTrainingInfo } from '../../graph/metadata/training-info.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf, zeros } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { runOnce, runOnStock } from '../support/run.js';
import { drawOperator } from './lowerings/mutation.js';
import { lowerOne, t } from './lowerings/support.js';

const detector = loadCase('nets/detector');
const convertDetector = (options: ConvertOptions = {}) =>
  convert(detector.read(detector.graph), { weights: detector.read(detector.weights!), ...options });

/** A 2019 GraphDef from lines such as `Relu x > y slope=f:0.1`. Operators are named op1, op2 and so on. */
function graph(...lines: string[]): string {
  const operators = lines.map((line, i) => {
    const [type, inputs, , outputs, ...args] = line.split(' ');
    const list = (field: string, names: string) => names.split(',').map((name) => `${field}: "${name}"`);
    const argument = (text: string) => text.replace(/(\w+)=(.*)/, 'arg { name: "$1" $2 }');
    return `op { name: "op${i + 1}" type: "${type}" ${[...list('input', inputs), ...list('output', outputs), ...args.map(argument)].join(' ')} }`;
  });
  return `name: "net" graph_type: "" ${operators.join('\n')}`;
}

const CONV = 'kernel_shape=ints:3';
const nodeTypes = (model: Uint8Array) => readModel(model).graph.nodes.map(({ opType }) => opType);

describe('names', () => {
  it('gives an overwritten name its last value', async () => {
    const { model } = convert(graph('Square x > y', 'Add y,y > z', 'Square y > y'));
    expectAllClose(await runOnStock(model, { x: t([2]) }), { y: t([16]), z: t([8]) });
  });

  it('renames the output that overwrites an input, and says so', async () => {
    const { model, report } = convert(`${graph('Relu x > x')} output: "x"`, { inputs: { x: { dims: [2] } } });
    expect(report.warnings).toEqual(["'x' is overwritten, so its last value is the output 'x_output'."]);
    expectClose((await runOnStock(model, { x: t([-1, 1]) })).x_output, t([0, 1]));
  });

  it('casts in place', async () => {
    const text = `${graph('Square x > y')} op { type: "Cast" output: "y" arg { name: "dtype" s: "int32" } }`;
    expectClose((await runOnStock(convert(text).model, { x: t([1.5]) })).y, t([2], 'int32'));
  });

  it('takes names that JavaScript objects or our own nodes have', () => {
    const weights = new Map([['constructor', t([1])]]);
    const { report } = convert(graph('Add __proto__,constructor > op2/Relu', 'Relu op2/Relu > Constant'), {
      weights,
    });
    expect([...report.inputs, ...report.outputs].map(({ name }) => name)).toEqual(['__proto__', 'Constant']);
  });

  it('chains running statistics that two operators share', async () => {
    const norm = (y: string) => `BatchNorm x,m,v,g,b > ${y} momentum=f:0.5`;
    const weights = { m: t([0]), v: t([1]), g: t([1]), b: t([0]) };
    const { model } = convert(graph(norm('y'), norm('z')), { weights, phase: 'train' });
    expectAllClose(await runOnStock(model, { x: t([[1], [7]]) }), { m_next: t([3]), v_next: t([7]) });
  });
});

describe('inputs and outputs', () => {
  it('infers an image from the convolution behind other operators', () => {
    const weights = { w: zeros('float16', [4, 3, 3, 5]), 'Const:0': t(2) };
    const { report } = convert(graph('Relu x > a', `Conv2d a,w > y ${CONV} data_format=s:"NHWC"`), {
      weights,
    });
    expect(report.inputs).toEqual([
      { name: 'x', type: 'float16', dims: ['x_batch', 'x_height', 'x_width', 5] },
    ]);
    expect(report.weights.unused).toEqual(['Const:0']);
  });

  it('runs the detector with no input described', async () => {
    const { model, report } = convertDetector();
    expect(report.warnings).toEqual([expect.stringContaining("the labels 'labels' are taken to be float32")]);
    expectAllClose(await runOnStock(model, detector.inputs), detector.outputs);
  });

  it('keeps only what inner outputs need', () => {
    const { model, report } = convertDetector({ outputs: ['pool1:0'], phase: 'test' });
    expect(nodeTypes(model)).toEqual(['Conv', 'BatchNormalization', 'Relu', 'MaxPool']);
    expect(report.inputs.map(({ name }) => name)).toEqual(['data']);
    expect(report.weights.tensors).toBe(5);
  });

  it('ignores an unsupported operator that no output needs', () => {
    expect(nodeTypes(convert(graph('Relu x > y', 'Proposal y > z'), { outputs: ['y'] }).model)).toEqual([
      'Relu',
    ]);
  });

  it('feeds a tensor that the weights also hold, when told that it is an input', () => {
    const { report } = convert(graph('Relu x > y'), {
      weights: { x: t([1]) },
      inputs: { x: { dims: ['N'] } },
    });
    expect([report.inputs.length, report.weights.tensors]).toEqual([1, 0]);
  });

  it('warns where the weights hold one tensor too many or too few', () => {
    const warnings = (options: ConvertOptions) =>
      convert(`${graph('Add x,b > y')} output: "y"`, options).report.warnings;
    expect(warnings({ weights: { x: t([1]), b: t([1]) } })).toEqual([
      expect.stringContaining('has no inputs'),
    ]);
    expect(warnings({ inputs: { x: { dims: [1] } } })).toEqual([expect.stringContaining("inputs too: 'b'")]);
  });
});

describe('weights', () => {
  it('keeps their names and layouts, and records what to train', () => {
    const model = readModel(convertDetector().model);
    const stored = readWeights(detector.read(detector.weights!));
    for (const [name, tensor] of model.graph.initializers) expectClose(tensor, stored.get(name)!, name, 0);
    const { losses, parameters } = readTrainingInfo(model)!;
    expect(losses.map(({ name }) => name).sort()).toEqual(['box_loss:0', 'cls_loss:0']);
    expect(parameters.map(({ name }) => name).sort()).toEqual(
      [...stored.keys()].filter((name) => !/bn1.param:[01]/.test(name)).sort(),
    );
  });

  it('reads old four-number shapes, and float16 or float64 beside float32 data', async () => {
    const weights = {
      w: tensorOf('float16', [1, 1, 1, 2], [1, 2]),
      b: tensorOf('float64', [1, 1, 1, 1], [3]),
    };
    const { model } = convert(graph('FullyConnected x,w,b > y'), {
      weights,
      inputs: { x: { type: 'float32', dims: [1, 2] } },
    });
    expectClose(readModel(model).graph.initializers.get('w'), t([[1, 2]]));
    expectClose((await runOnStock(model, { x: t([[1, 1]]) })).y, t([[6]]));
  });

  it('passes no gradient into the targets of a cross entropy', async () => {
    const { model } = convert(graph('Sigmoid x > p', 'SigmoidCrossEntropy x,p > y'), {
      inputs: { x: { dims: [2] } },
    });
    const { x_grad } = await runOnStock(differentiate(model, { loss: 'y', wrt: ['x'] }), { x: t([1, -2]) });
    expectClose(x_grad, t([0, 0]));
  });
});

it("takes the 'ignore_labels' that the torch-style focal loss writes, and says when it has no effect", () => {
  const warningsFor = (label: number) =>
    convert(graph(`SigmoidFocalLoss x,l > y ignore_labels=ints:${label}`)).report.warnings.filter((text) =>
      text.includes('ignore_labels'),
    );
  expect(warningsFor(-1)).toEqual([]);
  expect(warningsFor(255)).toEqual([expect.stringContaining('has no effect')]);
});

it('lets a loss on the last axis be differentiated with no input described', async () => {
  const model = differentiate(convert(graph('NLLLoss x,l > y axis=i:-1')).model, { wrt: 'x' });
  const { x_grad } = await runOnStock(model, {
    x: t([
      [
        [1, 2],
        [3, 4],
      ],
    ]),
    l: t([1, 0]),
  });
  expectClose(
    x_grad,
    t([
      [
        [0, -0.5],
        [-0.5, 0],
      ],
    ]),
  );
});

it('keeps a loss of millions of terms accurate', async () => {
  const { model } = convert(graph('L1Loss x > y reduction=s:"MEAN"'));
  const x = { type: 'float32', dims: [4_000_001], data: new Float32Array(4_000_001).fill(0.1) } as const;
  expect((await runOnStock(model, { x })).y.data[0]).toBeCloseTo(0.1, 5);
});

it('drops out of an empty batch', async () => {
  const { model } = convert(graph('Dropout x > y'), { phase: 'train' });
  const { y } = await runOnStock(model, { x: zeros('float32', [0, 3]), random_state: t([0, 0], 'int64') });
  expect(y.dims).toEqual([0, 3]);
});

it('leaves a channels-last network two transposes once onnxruntime has fused it', async () => {
  const layer = (i: number) => [
    `Conv2d x${i},w > c${i} ${CONV} data_format=s:"NHWC"`,
    `BatchNorm c${i},p,p,p,p > n${i}`,
    `Relu n${i} > r${i}`,
    `Pool2d r${i} > x${i + 1} kernel_shape=ints:2 data_format=s:"NHWC"`,
  ];
  const weights = { w: new Random(1).tensor([2, 3, 3, 2]), p: t([1, 2]) };
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-'));
  const optimizedModelFilePath = join(folder, 'optimized.onnx');
  try {
    const { model } = convert(graph(...layer(0), ...layer(1)), { weights });
    await (
      await ort.InferenceSession.create(model, { graphOptimizationLevel: 'basic', optimizedModelFilePath })
    ).release();
    const block = ['Conv', 'Relu', 'MaxPool'];
    expect(nodeTypes(readFileSync(optimizedModelFilePath))).toEqual([
      'Transpose',
      ...block,
      ...block,
      'Transpose',
    ]);
  } finally {
    rmSync(folder, { recursive: true });
  }
});

describe('problems', () => {
  it('are reported together, by operator', () => {
    const text = graph(
      `Conv2d x,w,b > a ${CONV}`,
      'Mystery a > c',
      'Relu c > d slant=f:1',
      'Pool2d d,d > e mode=s:"MIN"',
      'Mul e,Const:0 > f',
      `Conv2d x,v > g ${CONV} num_output=i:4`,
    );
    expect(() =>
      convert(text, {
        weights: { v: zeros('float32', [3, 4, 3, 3]) },
        inputs: { x: { dims: [1, 3, 8, 8] } },
      }),
    ).toThrow(
      new InputError(
        [
          "Cannot convert 'net':",
          "  Conv2d 'op1': missing weight 'w'; missing weight 'b'.",
          "  Mystery 'op2': unsupported operator.",
          "  Relu 'op3': unknown argument 'slant' (it takes slope).",
          `  Pool2d 'op4': 'mode' must be one of MAX, AVG, not "MIN"; it takes 1 input, not 2.`,
          "  Mul 'op5': missing weight 'Const:0'.",
          "  Conv2d 'op6': the weight 'v' has shape [3,4,3,3], but [4,3,3,3] is needed.",
          "The weights hold 'v'. Save every tensor that the graph reads, its constants included.",
          "To leave out Mystery 'op2', convert what follows it with --input c=TYPE:DIMS.",
          "To leave out Relu 'op3', convert what follows it with --input d=TYPE:DIMS.",
          "To leave out Pool2d 'op4', convert what follows it with --input e=TYPE:DIMS.",
          'To convert the rest, give --outputs a --outputs g.',
        ].join('\n'),
      ),
    );
  });

  const relu = graph('Relu x > y', 'Tanh y > z');
  it.each<[string, unknown, RegExp]>([
    [
      graph('Add x,b > a', 'Relu a > b'),
      { outputs: ['b'] },
      /reads 'b' before Relu 'op2' writes it, so the graph has a cycle/,
    ],
    [graph('Relu b > a', 'Relu a > b'), {}, /cycle/],
    [graph('Add x,y > y'), { inputs: { x: {} } }, /cycle/],
    [
      graph('Transpose x > y'),
      {},
      /rank of its input is not known.\nDescribe the input 'x'.*--input x=float32/,
    ],
    [
      graph('Softmax x > y axis=i:2'),
      { inputs: { x: { dims: [2, 2] } } },
      /axis 2 is out of range for shape \[2,2\]/,
    ],
    [
      graph('NLLLoss x,l > y'),
      { inputs: { x: { dims: [2, 3] }, l: { dims: [3] } } },
      /labels have shape \[3\]/,
    ],
    [graph(`Pool2d x > y ${CONV}`), { inputs: { x: { dims: [1, 1, 2, 2] } } }, /window \[3,3\] is larger/],
    [relu, { inputs: { x: { type: 'int32' } } }, /'x' must be floating-point, not int32/],
    [relu, { inputs: { X: {} } }, /no input 'X'. Its inputs are 'x'/],
    [relu, { inputs: { x: { type: 'float' } } }, /type 'float'. Use one of float32/],
    [relu, { inputs: { x: { dims: [-1] } } }, /shape \[-1\]/],
    [relu, { inputs: { x: { dims: ['N', '3'] } } }, /shape \['N','3'\]/],
    [relu, { inputs: { x: { type: 'float32', shape: [2] } } }, /by type and dims, not 'shape'/],
    [relu, { inputs: { x: { dtype: 'float16', dims: [2] } } }, /by type and dims, not 'dtype'/],
    [relu, null, /inside the options/],
    [graph('DepthToSpace x > y'), { inputs: { x: { dims: [1, 3, 2, 2] } } }, /3 channels do not divide/],
    [
      graph('Pad x > y pad_l=ints:2 mode=s:"REFLECT"'),
      { inputs: { x: { dims: [2] } } },
      /shorter than its axis/,
    ],
    [
      graph('GatherElements x,i > y'),
      { inputs: { x: { dims: [2, 2] }, i: { dims: [2] } } },
      /rank 2, not \[2\]/,
    ],
    [
      graph('ScatterAdd x,i,v > y'),
      { inputs: { i: { dims: [2, 2] }, v: { dims: [2] } } },
      /rank 2, not \[2\]/,
    ],
    [relu, { inputs: { x: [1, 2] } }, /must be described as/],
    [relu, { outputs: ['prob'] }, /No operator computes the output 'prob'. The graph ends in 'z'/],
    [relu, { outputs: [] }, /empty/],
    [relu, { outputs: 'z' }, /must be a list/],
    [relu, { phase: 'TRAIN' }, /must be 'train' or 'test'/],
    [relu, { weight: {} }, /no option 'weight'/],
    [relu, { weights: 'net.pkl' }, /must be a file's bytes/],
    [relu, { weights: { w: { type: 'float32', dims: [2], data: [1] } } }, /shape \[2\], but 1 values/],
  ])('%#: says what is wrong', (text, options, message) => {
    expect(() => convert(text, options as ConvertOptions)).toThrow(message);
  });

  it('include a label outside the classes, at run time', async () => {
    const { model } = convert(graph('NLLLoss x,l > y'));
    await expect(runOnStock(model, { x: t([[0, 0]]), l: t([-1]) })).rejects.toThrow(
      /op1\/label_must_be_a_class/,
    );
  });

  it('are never anything but an InputError, whatever the arguments and shapes', () => {
    const random = new Random(7);
    const outcomes = { lowered: 0, refused: 0 };
    for (const spec of Array.from({ length: 4000 }, () => drawOperator(random) ?? []).flat()) {
      try {
        lowerOne(spec);
        outcomes.lowered++;
      } catch (error) {
        expect(error, JSON.stringify([spec.type, spec.args])).toBeInstanceOf(InputError);
        outcomes.refused++;
      }
    }
    expect(Math.min(outcomes.lowered, outcomes.refused)).toBeGreaterThan(1000);
  });
});

it('reports as plain data and as plain text', () => {
  const text = graph('Relu x > y', 'SmoothL1Loss y,t > loss', 'Relu t > \\033[H');
  const { report } = convert(`${text} output: "loss" output: "\\033[H"`, {
    inputs: { x: { dims: ['N', 4] }, t: {} },
  });
  expect(JSON.parse(JSON.stringify(report))).toEqual(report);
  expect(formatReport(report).split('\n')).toEqual([
    'net: 2019 GraphDef, test phase',
    '3 operators, 0 values in 0 weights',
    '',
    'Inputs',
    '  x  float32  [N,4]',
    '  t  float32  any shape',
    '',
    'Outputs',
    '  loss      float32  []',
    '  \\u001b[H  float32  any shape',
    '',
    'Operators',
    '  Relu          2  Relu',
    '  SmoothL1Loss  1  SmoothL1Loss (custom)',
    '',
    'Warnings',
    expect.stringMatching(/^ {2}Nothing shows the rank of 't'/),
  ]);
});

it('declares the rank of labels, and our sessions still take them in any shape', async () => {
  const net = new DragonGraph('net');
  net.sparseSoftmaxCrossEntropy([net.input('x', { dims: ['N', 2] }), 'labels'], { name: 'loss' });
  const { model, report } = convert(net);
  expect(report.inputs[1].dims).toHaveLength(1);
  const feeds = {
    x: tensorOf('float32', [2, 2], [0, 0, 0, 0]),
    labels: tensorOf('float32', [2, 1, 1, 1], [0, 1]),
  };
  for (const device of ['cpu', 'wasm'] as const)
    expect((await runOnce(createSession(model, { device }), feeds)).loss.data[0]).toBeCloseTo(Math.LN2);
});
