// A Caffe classifier from its .prototxt to predictions, as a newcomer would take it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { parseClassNames } from '../../data/formats/class-names.js';
import { readNpy, writeNpy } from '../../graph/files/npy.js';
import { writeNpz } from '../../graph/files/npz.js';
import { PICTURES } from '../../graph/metadata/pictures.js';
import { readModel } from '../../graph/onnx/read.js';
import { range } from '../../graph/shapes/dims.js';
import { tensorOf, toNumbers } from '../../graph/tensor/tensor.js';
import { convert } from '../../index.js';
import { createSession, Tensor } from '../../node.js';
import { useCli } from '../support/cli.js';
import { expectClose } from '../support/compare.js';
import { colorPictures, writeClassFolders } from '../support/pictures.js';
import { Random } from '../support/random.js';

const { folder, cli, json, refusal, read, write } = useCli();
const FILLER = 'weight_filler { type: "xavier" }';
const NET = `
layer { name: "feed" type: "Data" top: "data" top: "label" transform_param { scale: 0.00390625 } }
layer { name: "c1" type: "Convolution" bottom: "data" top: "c1" convolution_param { num_output: 4 kernel_size: 3 ${FILLER} } }
layer { name: "c2" type: "Convolution" bottom: "c1" top: "c2" convolution_param { num_output: 4 kernel_size: 3 ${FILLER} } }
layer { name: "drop" type: "Dropout" bottom: "c2" top: "c2" dropout_param { dropout_ratio: 0.1 } }
layer { name: "ip" type: "InnerProduct" bottom: "c2" top: "ip" inner_product_param { num_output: 10 ${FILLER} } }
layer { name: "loss" type: "SoftmaxWithLoss" bottom: "ip" bottom: "label" top: "loss" }`;
const CONVERT = 'convert net.prototxt --initialize --input data=float32:N,3,8,8';

const random = new Random(1);
const bytes = random.tensor([600, 3, 8, 8], 'uint8', () => random.int(0, 255));
const data = tensorOf(
  'float32',
  bytes.dims,
  toNumbers(bytes).map((value) => value / 256),
);
const label = tensorOf(
  'uint8',
  [600],
  range(0, 600).map((index) => index % 10),
);
const train = (name: string, flags: string) => `train net.onnx -o ${name}.onnx --threads 1 ${flags}`;

beforeAll(async () => {
  write('net.prototxt', NET);
  write('floats.npz', writeNpz(new Map(Object.entries({ data, label }))));
  write('bytes.npz', writeNpz(new Map(Object.entries({ arr_0: bytes, arr_1: label }))));
  write('doubles.npy', writeNpy(tensorOf('float64', data.dims, data.data)));
  await writeClassFolders(join(folder, 'colors'), colorPictures(60, 1));
  await writeClassFolders(join(folder, 'unseen'), colorPictures(7, 2));
  await Promise.all([
    json(`${CONVERT} --phase train -o net.onnx`),
    json(`${CONVERT} --outputs ip -o deploy.onnx`),
  ]);
});

describe('a folder of pictures', () => {
  let result;
  beforeAll(async () => {
    write('.colors.safetensors.0c7a3b1e-1111-4222-8333-444455556666', 'left by a killed run');
    result = await json(
      train('colors', '--data colors --val-split 0.2 --epochs 30 --batch-size 8 --patience 3 --flip --crop'),
    );
  });

  it('trains with a head for its classes, until validation gains no more', () => {
    expect(result).toMatchObject({
      stoppedEarly: true,
      best: { metric: 'accuracy', value: 1 },
      files: { best: 'colors.best.safetensors' },
    });
    expect(result.stderr).toMatch(
      /head had 10 classes and now has 3[^]*Epoch 1, step 6: validation accuracy/,
    );
    expect(existsSync(join(folder, '.colors.safetensors.0c7a3b1e-1111-4222-8333-444455556666'))).toBe(false);
  });

  it('is scored to the last sample, and predicted by name', async () => {
    expect(await json('eval colors.onnx --data unseen --batch-size 4')).toMatchObject({
      samples: 7,
      accuracy: 1,
      top5: 1,
      classes: [
        { name: 'blue', samples: 2, precision: 1, recall: 1 },
        { name: 'green' },
        { name: 'red', samples: 3 },
      ],
    });
    const { pictures } = await json('run colors.onnx unseen');
    expect(pictures.map(({ predictions }) => predictions[0].name)).toEqual(
      pictures.map(({ file }) => file.split('/')[1]),
    );
    expect((await cli('run colors.onnx unseen/red/0.png')).stdout).toMatch(
      /^unseen\/red\/0.png: red \(\d+\.\d%\), /,
    );
    await json('run colors.onnx unseen -o scores.npy');
    expect(readNpy(read('scores.npy')).dims).toEqual([7, 3]);
  });

  it('names a broken picture', async () => {
    await writeClassFolders(join(folder, 'spoilt'), colorPictures(6, 1));
    write('spoilt/red/bad.jpg', 'not a picture');
    expect(await refusal(train('spoilt', '--data spoilt'))).toMatch(
      /Cannot read the picture 'spoilt\/red\/bad.jpg'/,
    );
  });
});

describe('train', () => {
  it("applies the net's transform_param to bytes, and says so", async () => {
    const [floats, pixels] = await Promise.all(
      ['floats', 'bytes'].map((name) => json(train(name, `--data ${name}.npz --steps 5`))),
    );
    expect(pixels.loss).toBeCloseTo(floats.loss, 6);
    expect(pixels.stderr).toMatch(/transform_param.* --scale 1\/256/);
  });

  it('lists what it freezes, and writes a file with no loss when asked', async () => {
    const { stderr } = await json(train('frozen', '--data floats.npz --steps 1 --freeze c1* --without-loss'));
    expect(stderr).toMatch(/Trained: .*\nFrozen, by --freeze: 'c1\/param:0', 'c1\/param:1', 'c2\/param:0'/);
    const { inputs, outputs } = readModel(read('frozen.onnx')).graph;
    expect([...inputs, ...outputs].map(({ name }) => name)).toEqual(['data', 'ip']);
    expect((await cli('train --help')).stdout).toMatch(/unanchored/);
  });

  it('follows a solver as it does the same flags, and shows one loss throughout', async () => {
    write(
      'solver.prototxt',
      'base_lr: 0.25 lr_policy: "step" stepsize: 2 gamma: 0.5 momentum: 0.5 weight_decay: 0.125 iter_size: 2 clip_gradients: 1 max_iter: 6',
    );
    const flags =
      '--lr 0.25 --schedule step:stepSize=2,gamma=0.5 --optimizer sgd:momentum=0.5,clipGlobalNorm=0.5 --weight-decay 0.125 --accumulate 2 --steps 6';
    const [solved] = await Promise.all([
      json(train('solved', '--data floats.npz --solver solver.prototxt')),
      json(train('flagged', `--data floats.npz ${flags}`)),
    ]);
    expect(read('solved.onnx').equals(read('flagged.onnx'))).toBe(true);
    expect(solved.stderr).toContain(`6/6 steps | loss ${solved.loss.toPrecision(4)}`);
    const again = await cli(train('solved', '--data floats.npz --accumulate 2 --steps 6 --resume'));
    expect(again.stdout).toContain(`a loss of ${solved.loss.toPrecision(4)} (the mean of the last 6)`);
    expect(again.stderr).toContain('the learning rate was 0.25, and is now 0.01');
  });

  it('scales the bytes of a net whose channels are not those of a picture', async () => {
    const pairs = {
      data: { ...bytes, dims: [900, 2, 8, 8] },
      label: tensorOf('uint8', [900], range(0, 900).fill(1)),
    };
    write('pairs.npz', writeNpz(new Map(Object.entries(pairs))));
    await json(`${CONVERT.replace('N,3', 'N,2')} --phase train -o siamese.onnx`);
    const { loss } = await json('train siamese.onnx -o pairs.onnx --data pairs.npz --steps 1');
    expect(loss).toBeLessThan(4);
    expect(await refusal('run siamese.onnx unseen/red/0.png')).toMatch(
      /has 2 channels, and pictures have 1 or 3/,
    );
  });

  it('warns of a model in the test phase', async () => {
    const { warnings } = await json(`${CONVERT} -o test.onnx`);
    expect(warnings.join()).toMatch(/Dropout switched off.* --phase train/);
    expect((await json('train test.onnx -o test-trained.onnx --data floats.npz --steps 1')).stderr).toMatch(
      /test phase, so its Dropout .* --phase train/,
    );
  });
});

describe('run', () => {
  it('casts, works in batches, writes JSON, and gives what one run would', async () => {
    const { stdout } = await cli('run deploy.onnx doubles.npy -o out.json');
    const session = await createSession(read('deploy.onnx'));
    const { ip } = await session.run({ data: new Tensor('float32', data.data as Float32Array, data.dims) });
    const written = JSON.parse(`${read('out.json')}`).outputs.ip;
    expectClose(tensorOf('float32', written.dims, written.data), ip as never);
    const first = written.data.slice(0, 10);
    expect(stdout).toContain(`sample 0  class ${first.indexOf(Math.max(...first))}:`);
  });

  it('pads the last batch of a model whose batch is fixed, as eval does', async () => {
    await json(
      `${CONVERT.replace(':N', ':7')} --input label=float32:7 --outputs ip --outputs loss -o seven.onnx`,
    );
    await json(`${CONVERT} --outputs ip --outputs loss -o open.onnx`);
    const [fixed, open] = await Promise.all(
      ['seven', 'open'].map((name) => json(`run ${name}.onnx doubles.npy`)),
    );
    expect(Object.keys(open.outputs)).toEqual(['ip']);
    expectClose(fixed.outputs.ip, open.outputs.ip);
    const [scored, whole] = await Promise.all([
      json('eval seven.onnx --data floats.npz'),
      json('run open.onnx floats.npz'),
    ]);
    expect(scored.loss).toBeCloseTo(whole.outputs.loss.data[0], 5);
  });

  it("keeps a mean.binaryproto and the classes' names in the model", async () => {
    const mean = Buffer.from(new Float32Array(3 * 64).fill(128).buffer);
    write('mean.binaryproto', Uint8Array.of(8, 1, 16, 3, 24, 8, 32, 8, 42, 128, 6, ...mean));
    write(
      'names.txt',
      range(0, 10)
        .map((index) => `name ${index}\r\n`)
        .join(''),
    );
    await json(`${CONVERT} --outputs ip --mean mean.binaryproto --classes names.txt -o mean.onnx`);
    const [kept, given] = await Promise.all([
      json('run mean.onnx unseen/red/0.png'),
      json('run deploy.onnx unseen/red/0.png --mean 0.5'),
    ]);
    expect(kept.pictures[0].predictions).toEqual(
      given.pictures[0].predictions.map(({ label, score }) => ({
        label,
        name: `name ${label}`,
        score: expect.closeTo(score, 5),
      })),
    );
  });
});

it('refuses a list of classes with a gap in it', () => {
  expect(parseClassNames(Buffer.from('\ufeffa b\r\né\r\n\r\n', 'utf16le'))).toEqual(['a b', 'é']);
  expect(() => parseClassNames(Buffer.from('a\n\nb'))).toThrow(/Line 2 is empty/);
  expect(() => parseClassNames(Buffer.from('caf\xe9\n', 'latin1'))).toThrow(/UTF-8/);
});

it('gives a Caffe net pixels from 0 to 255, unless it has neither weights nor a transform_param', () => {
  const net =
    'input: "d" input_shape { dim: [1, 1, 2, 2] } layer { name: "b" type: "Bias" bottom: "d" top: "y" }';
  const scaleWith = (options) => PICTURES.read(readModel(convert(net, options).model))!.scale;
  expect([
    scaleWith({ weights: { 'b/param:0': tensorOf('float32', [1], [0]) } }),
    scaleWith({ initialize: true }),
  ]).toEqual([1, 1 / 255]);
});

it('refuses an input of 40 axes', () => {
  const net = `input: "d" input_shape { ${'dim: 1 '.repeat(40)} } layer { type: "ReLU" bottom: "d" top: "y" }`;
  expect(() => convert(net)).toThrow(/more than 32 axes/);
});
