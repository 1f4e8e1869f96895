// ONNX's own backend tests. Stock onnxruntime tells which of them can run at all.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { InferenceSession } from 'onnxruntime-node';
import { describe, expect, test } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { InputError } from '../../graph/errors.js';
import { ModelProto, TensorProto, type Onnx } from '../../graph/onnx/proto.js';
import { readModel } from '../../graph/onnx/read.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { tensorOf, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import type { Tensors } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { requires } from '../support/requires.js';
import { runOnce, toFeeds } from '../support/run.js';

const ROOT = '/usr/share/libonnx-testdata/data';
const GROUPS = ['node', 'simple', 'pytorch-converted', 'pytorch-operator'];
const OPTIONS = { intraOpNumThreads: 1, logSeverityLevel: 4 } as const;
const MOST_REFUSALS = 30;
/** ONNX's own. */
const TOLERANCE = 1e-3;

/** These inputs are settings, labels, boxes or statistics, by the position of the first. */
const SETTINGS: Record<string, number> = {
  BatchNormalization: 3,
  CastLike: 1,
  DequantizeLinear: 0,
  Dropout: 1,
  NegativeLogLikelihoodLoss: 1,
  OneHot: 0,
  Resize: 1,
  RoiAlign: 1,
  SoftmaxCrossEntropyLoss: 1,
  Upsample: 1,
};

interface BackendTest {
  bytes: Uint8Array;
  proto: Onnx.ModelProto;
  inputs: Tensors;
  outputs: Tensors;
}

function readTensors(folder: string, kind: string, names: string[]): Tensors {
  const initializer = names.map((name, i) => ({
    ...TensorProto.toObject(
      TensorProto.decode(readFileSync(join(folder, `test_data_set_0/${kind}_${i}.pb`))),
    ),
    name,
  }));
  const holder = ModelProto.encode({ graph: { initializer }, opsetImport: [{ version: 18 }] }).finish();
  return Object.fromEntries(readModel(holder).graph.initializers);
}

/** Undefined for a test of strings, sequences or types that JavaScript has no array for. */
function load(folder: string): BackendTest | undefined {
  const bytes = readFileSync(join(folder, 'model.onnx'));
  const proto = ModelProto.decode(bytes);
  const { input, output, initializer } = proto.graph!;
  if (
    [...input!, ...output!].some(({ type }) =>
      [undefined, 8, 16].includes(type?.tensorType?.elemType ?? undefined),
    )
  )
    return undefined;
  const fed = input!
    .map(({ name }) => name!)
    .filter((name) => !initializer!.some((own) => own.name === name));
  const outputs = readTensors(
    folder,
    'output',
    output!.map(({ name }) => name!),
  );
  return { bytes, proto, inputs: readTensors(folder, 'input', fed), outputs };
}

async function passesOnStock({ bytes, inputs, outputs }: BackendTest): Promise<boolean> {
  try {
    expectAllClose(await runOnce(InferenceSession.create(bytes, OPTIONS), inputs), outputs, TOLERANCE);
    return true;
  } catch {
    return false;
  }
}

const dot = (a: number[], b: number[]) => a.reduce((sum, value, i) => sum + value * b[i], 0);

/** Compares each gradient with the slope of the original model in a random direction, wherever that is smooth. */
async function checkSlopes(
  { bytes, inputs }: BackendTest,
  loss: string,
  seed: TensorData,
  gradients: Tensors,
) {
  const random = new Random(1);
  const session = await InferenceSession.create(bytes, OPTIONS);
  let checked = 0;
  for (const [name, gradient] of Object.entries(gradients)) {
    const { type, dims } = inputs[name];
    expect([gradient.type, gradient.dims]).toEqual([type, dims]);
    const centre = toNumbers(inputs[name]);
    const direction = centre.map(() => random.pick([-1, 1]));
    const resultAt = async (step: number) => {
      const moved = tensorOf(
        type,
        dims,
        centre.map((value, i) => value + step * direction[i]),
      );
      return toNumbers((await session.run(toFeeds({ ...inputs, [name]: moved })))[loss] as TensorData);
    };
    const [here, weights] = [await resultAt(0), toNumbers(seed)];
    const slopes = [];
    // Powers of two, which large inputs do not round.
    for (const step of [-4, -1, 1, 4].map((count) => count / 1024)) {
      const there = await resultAt(step);
      slopes.push(
        there.length === here.length
          ? dot(
              there.map((y, i) => y - here[i]),
              weights,
            ) / step
          : NaN,
      );
    }
    const [least, most] = [Math.min(...slopes), Math.max(...slopes)];
    const margin = 0.02 * Math.max(Math.abs(most), 1);
    // At a kink or a step, and in float16's rounding, the differences do not agree with each other.
    if (type === 'float16' || !(most - least < margin)) continue;
    const error = Math.abs(dot(toNumbers(gradient), direction) - (least + most) / 2);
    expect(error, `the gradient of ${name}`).toBeLessThan(margin);
    checked++;
  }
  await session.release();
  return checked;
}

/** Gives how many gradients were compared with differences. */
async function checkGradients(given: BackendTest): Promise<number> {
  const { bytes, proto, inputs, outputs } = given;
  const floats = (tensors: Tensors) => Object.keys(tensors).filter((name) => isFloat(tensors[name].type));
  const [[loss], wrt] = [floats(outputs), floats(inputs)];
  if (!loss || wrt.length === 0) return 0;
  const { type, dims } = outputs[loss];
  const seed = dims.length > 0 ? new Random(2).tensor(dims, type) : tensorOf(type, [], [1]);
  const session = createSession(differentiate(bytes, { loss, wrt }), OPTIONS);
  const results = await runOnce(session, { ...inputs, [`${loss}_grad`]: seed });
  expectAllClose(results, outputs, TOLERANCE);
  const settings = proto.graph!.node!.flatMap(({ opType, input }) =>
    input!.slice(SETTINGS[opType!] ?? Infinity),
  );
  const smooth = type === 'float16' ? [] : wrt.filter((name) => !settings.includes(name));
  return checkSlopes(
    given,
    loss,
    seed,
    Object.fromEntries(smooth.map((name) => [name, results[`${name}_grad`]])),
  );
}

describe("ONNX's backend tests", () => {
  requires("Debian's libonnx-testdata", existsSync(ROOT));

  test('give no wrong value, and few are refused', async () => {
    const [wrong, refused]: string[][] = [[], []];
    let [ran, slopes] = [0, 0];
    for (const name of GROUPS.flatMap((group) =>
      readdirSync(join(ROOT, group)).map((each) => join(group, each)),
    )) {
      const given = load(join(ROOT, name));
      if (!given || !(await passesOnStock(given))) continue;
      ran++;
      try {
        expectAllClose(
          await runOnce(createSession(given.bytes, OPTIONS), given.inputs),
          given.outputs,
          TOLERANCE,
        );
        const opset = Number(given.proto.opsetImport.find(({ domain }) => !domain)?.version);
        if (opset >= 7) slopes += await checkGradients(given);
      } catch (error) {
        (error instanceof InputError ? refused : wrong).push(`${name}: ${error}`);
      }
    }
    expect(wrong).toEqual([]);
    expect(refused.length, refused.join('\n')).toBeLessThanOrEqual(MOST_REFUSALS);
    expect(Math.min(ran, slopes)).toBeGreaterThan(600);
  }, 300_000);
});
