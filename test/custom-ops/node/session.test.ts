import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import * as ort from 'onnxruntime-node';
import { describe, expect, test } from 'vitest';
import { convert } from '../../../converters/convert.js';
import {
  createSession,
  customOpsLibraryPath,
  registerDragonOps,
  runtimeInfo,
  Tensor,
} from '../../../custom-ops/node/index.js';
import { InputError } from '../../../graph/errors.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { DATA_TYPES, type DataType } from '../../../graph/tensor/data-type.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { expectClose } from '../../support/compare.js';
import { requires } from '../../support/requires.js';
import { runOnce, toFeeds } from '../../support/run.js';
import { temporaryFolder } from './helpers.js';
import { externalModel, FLOAT, loopModel, rawModel, smoothL1, unaryModel, value } from './models.js';

requires('the native build', runtimeInfo().backend === 'native');

const folder = temporaryFolder();
const floats = (...values: number[]) => new Tensor('float32', values);
const filled = (size: number, fill: number) => new Tensor(new Float32Array(size).fill(fill));
const turns = (count: number) => new Tensor('int64', [count], []);

describe('custom ops', () => {
  async function profiledOperators(prefix: string, provider: string | object) {
    const session = await ort.InferenceSession.create(smoothL1.model, {
      executionProviders: [provider as string],
      enableProfiling: true,
      profileFilePrefix: join(folder, prefix),
    });
    expect(session).toBeInstanceOf(ort.InferenceSession);
    const { loss } = await session.run(toFeeds(smoothL1.inputs));
    expect(loss).toBeInstanceOf(ort.Tensor);
    expectClose(loss, smoothL1.loss);
    session.endProfiling();
    const file = readdirSync(folder).find((name) => name.startsWith(prefix))!;
    const events: { args?: { op_name?: string } }[] = JSON.parse(readFileSync(join(folder, file), 'utf8'));
    return events.flatMap(({ args }) => args?.op_name ?? []);
  }

  test('run as our kernel on our provider, and as their function on the stock one', async () => {
    registerDragonOps(ort);
    registerDragonOps(ort);
    expect(await profiledOperators('ours', { name: 'dragon', device: 'cpu' })).toEqual(['SmoothL1Loss']);
    const stock = await profiledOperators('stock', 'cpu');
    expect(stock).toContain('Sub');
    expect(stock).not.toContain('SmoothL1Loss');
  });

  test("give sessions and tensors of onnxruntime-node's own classes", async () => {
    expect(await createSession(smoothL1.model)).toBeInstanceOf(ort.InferenceSession);
    expect(Tensor).toBe(ort.Tensor);
    expect(existsSync(customOpsLibraryPath())).toBe(true);
  });

  test.each(['cpu', 'wasm'] as const)('of a later version are refused on %s', async (device) => {
    const model = readModel(smoothL1.model);
    model.opsets.set('ai.dragon', 2);
    await expect(createSession(writeModel(model), { device })).rejects.toThrow(
      /version 2 of ai.dragon.*Upgrade/,
    );
  });
});

describe('tensors', () => {
  test.each(Object.keys(DATA_TYPES) as DataType[])('of type %s cross both ways', async (type) => {
    const session = await createSession(unaryModel('Identity', DATA_TYPES[type].code));
    for (const size of [0, 3, 20_001]) {
      const x = tensorOf(
        type,
        [size],
        Array.from({ length: size }, (_, i) => i % (type === 'bool' ? 2 : 100)),
      );
      expectClose((await session.run(toFeeds({ x }))).y, x, type, 0);
    }
  });

  test('of strings and of four-bit integers cross too', async () => {
    const words = ['', 'drache', 'a\0b', '龍'];
    const strings = await createSession(unaryModel('Identity', 8));
    expect((await strings.run({ x: new Tensor('string', words) })).y.data).toEqual(words);
    const nibbles = await createSession(unaryModel('Transpose', 22));
    const { y } = await nibbles.run({ x: new Tensor('int4', Uint8Array.of(0x21, 0x03), [3]) });
    expect([y.type, y.dims, y.data]).toEqual(['int4', [3], Uint8Array.of(0x21, 0x03)]);
  });

  test('may be views into shared memory', async () => {
    const memory = new Float32Array(new SharedArrayBuffer(16));
    memory.set([1, 2, 3, 4]);
    const session = await createSession(unaryModel('Neg'));
    await session.run({ x: new Tensor(memory.subarray(0, 2)) }, { y: new Tensor(memory.subarray(2)) });
    expect([...memory]).toEqual([1, 2, -1, -2]);
  });

  test.each(['cpu', 'wasm'] as const)('in fetches are filled in place on %s', async (device) => {
    const session = await createSession(unaryModel('Neg'), { device });
    const y = floats(0, 0);
    expect((await session.run({ x: floats(1, 2) }, { y })).y).toBe(y);
    expect(y.data).toEqual(Float32Array.of(-1, -2));
    await expect(session.run({ x: floats(1, 2, 3) }, { y }, { logSeverityLevel: 4 })).rejects.toThrow(
      InputError,
    );
  });

  test('keep their values through later runs, dispose and release', async () => {
    const session = await createSession(unaryModel('Neg'));
    const { y } = await session.run({ x: filled(100_000, 1) });
    const data = y.data as Float32Array;
    y.dispose();
    await session.run({ x: filled(100_000, 2) });
    await session.release();
    expect([data.length, new Set(data)]).toEqual([100_000, new Set([-1])]);
  });

  describe('of a megabyte or more', () => {
    const SIZE = 300_000;
    const negated = async (session, fill) => (await session.run({ x: filled(SIZE, fill) })).y;

    test.each([(y) => y.data, (y) => y.getData(), (y) => y.reshape([SIZE, 1]).data])(
      'stay whole once taken by %s',
      async (take) => {
        const session = await createSession(unaryModel('Neg'));
        const y = await negated(session, 1);
        const data = await take(y);
        y.dispose();
        await negated(session, 2);
        await session.release();
        expect([data.length, new Set(data)]).toEqual([SIZE, new Set([-1])]);
        expect(() => y.data).toThrow('disposed');
      },
    );

    test('are freed by dispose if nothing has taken them', async () => {
      const session = await createSession(unaryModel('Neg'));
      const y = await negated(session, 1);
      const { cpuData } = y;
      y.dispose();
      y.dispose();
      expect([cpuData.length, (await negated(session, 2)).data[SIZE - 1]]).toEqual([0, -2]);
      await session.release();
    });

    test('are freed with their arrays under disposeArrays', async () => {
      const session = await createSession(unaryModel('Neg'), { disposeArrays: true });
      const [y, kept] = [await negated(session, 1), await negated(session, 2)];
      const { data } = y;
      y.dispose();
      await negated(session, 3);
      await session.release();
      expect([data.length, new Set(kept.data)]).toEqual([0, new Set([-2])]);
      kept.dispose();
    });
  });

  test('passed straight through do not share the memory of the input', async () => {
    const session = await createSession(rawModel({ input: [value('x')], output: [value('x')] }));
    const [x, target] = [filled(100_000, 1), filled(100_000, 0)];
    const { x: copy } = await session.run({ x });
    await session.run({ x }, { x: target });
    x.data.fill(2);
    expect(new Set([...copy.data, ...target.data])).toEqual(new Set([1]));
  });

  test('that are constants of the model cannot be changed through an output', async () => {
    const constant = { name: 'y', dataType: FLOAT, dims: [10_000], rawData: new Uint8Array(40_000) };
    const session = await createSession(rawModel({ initializer: [constant], output: [value('y')] }));
    ((await session.run({})).y.data as Float32Array).fill(1);
    expect(new Set((await session.run({})).y.data as Float32Array)).toEqual(new Set([0]));
  });

  test('that are bad give one error and leave the session usable', async () => {
    const session = await createSession(unaryModel('Neg'));
    const [disposed, detached] = [floats(1), floats(1)];
    disposed.dispose();
    structuredClone(detached.data.buffer, { transfer: [detached.data.buffer as ArrayBuffer] });
    const faults: [unknown, RegExp][] = [
      [new Tensor('int32', [1]), /tensor\(int32\)/],
      [new Tensor('float32', [1], [1, 1]), /Invalid rank for input: x/],
      [disposed, /'x' has been disposed/],
      [detached, /not enough space/],
      [{ type: 'float32', dims: [9], data: new Float32Array(1) }, /not enough space/],
      [{ type: 'float32', dims: [-1], data: new Float32Array(1) }, /whole numbers/],
      [{ type: 'float32', dims: [1], data: [1] }, /typed array/],
      [{ type: 'string', dims: [2 ** 20], data: ['a'] }, /does not fill its shape/],
      [null, /'x' must be a Tensor/],
    ];
    for (const [x, message] of faults) await expect(session.run({ x: x as Tensor })).rejects.toThrow(message);
    expect((await session.run({ x: floats(1) })).y.data[0]).toBe(-1);
  });
});

describe('models', () => {
  const weights = new Uint8Array(Float32Array.from({ length: 256 }, (_, i) => i).buffer);
  const lastSum = async (session: Promise<ort.InferenceSession>) =>
    (await runOnce(session, { x: tensorOf('float32', [1], [1]) })).y.data[255];

  test.each(['cpu', 'wasm'] as const)(
    'load with external data, by path or from memory, on %s',
    async (device) => {
      const [model, path] = [externalModel('w.bin'), join(folder, 'external.onnx')];
      writeFileSync(path, model);
      writeFileSync(join(folder, 'w.bin'), weights);
      expect(await lastSum(createSession(path, { device }))).toBe(256);
      expect(
        await lastSum(createSession(model, { device, externalData: [{ path: 'w.bin', data: weights }] })),
      ).toBe(256);
    },
  );

  test.each(['cpu', 'wasm'] as const)('may not read data outside their folder on %s', async (device) => {
    const inner = join(folder, device);
    mkdirSync(inner);
    writeFileSync(join(folder, 'outside.bin'), weights);
    writeFileSync(join(inner, 'model.onnx'), externalModel('../outside.bin'));
    await expect(createSession(join(inner, 'model.onnx'), { device, logSeverityLevel: 4 })).rejects.toThrow(
      /outside.bin/,
    );
  });

  test('that are missing, cut short or invalid are refused by name', async () => {
    await expect(createSession(join(folder, 'none.onnx'))).rejects.toThrow(/none.onnx': no such file/);
    await expect(createSession(smoothL1.model.subarray(0, 60))).rejects.toThrow(/not a whole ONNX model/);
    await expect(createSession(smoothL1 as never)).rejects.toThrow(/path or the bytes/);
    await expect(createSession(new Uint8Array())).rejects.toThrow(/not a whole ONNX model/);
    await expect(createSession(unaryModel('Nothing'))).rejects.toThrow(/cannot be loaded: .*Nothing/);
    await expect(createSession(unaryModel('Identity', 16))).rejects.toThrow(/'x' has ONNX type 16/);
  });

  test("fail with onnxruntime's reason, and not the C++ function that gave it", async () => {
    const { model } = convert('op { type: "NLLLoss" name: "nll" input: ["x", "l"] output: "y" }', {
      dialect: '2019',
    });
    const session = await createSession(model);
    const feeds = { x: new Tensor('float32', [0, 0], [1, 2]), l: floats(2) };
    await expect(session.run(feeds, { logSeverityLevel: 4 })).rejects.toThrow(
      /'nll\/label_must_be_a_class_or_ignored' Status Message: GatherElements op: Out of range/,
    );
    await session.release();
  });

  test('have the metadata that the stock runtime gives', async () => {
    const model = rawModel({
      input: [value('x', FLOAT, ['N', 3])],
      node: [
        { opType: 'NonZero', input: ['x'], output: ['where'] },
        { opType: 'SplitToSequence', input: ['x'], output: ['rows'] },
      ],
      output: [value('where', 7), { name: 'rows', type: { sequenceType: { elemType: value('').type } } }],
    });
    const [ours, stock] = [await createSession(model), await ort.InferenceSession.create(model)];
    expect([ours.inputMetadata, ours.outputMetadata]).toEqual([stock.inputMetadata, stock.outputMetadata]);
    const x = new Tensor('float32', [0, 1, 0], [1, 3]);
    expect(Object.keys(await ours.run({ x }, ['where']))).toEqual(['where']);
    await expect(ours.run({ x })).rejects.toThrow(/'rows' is not a tensor/);
  });
});

describe('options', () => {
  test('reach onnxruntime', async () => {
    const saved = join(folder, 'optimized');
    const session = await createSession(unaryModel('Neg'), {
      freeDimensionOverrides: { N: 2 },
      optimizedModelFilePath: saved,
      extra: { session: { save_model_format: 'ORT' } },
      graphOptimizationLevel: 'basic',
      executionMode: 'parallel',
      intraOpNumThreads: 2,
      interOpNumThreads: 2,
      enableCpuMemArena: false,
      enableMemPattern: false,
      logId: 'test',
      logSeverityLevel: 4,
    });
    expect(session.inputMetadata).toMatchObject([{ shape: [2] }]);
    expect(readFileSync(saved).toString('latin1', 4, 8)).toBe('ORTM');
    const reloaded = await createSession(saved);
    expect((await reloaded.run({ x: floats(1, 2) }, { tag: 'run' })).y.data[1]).toBe(-2);
    await expect(session.run({ x: floats(1, 2) }, { terminate: true })).rejects.toThrow(/terminate/);
  });

  test.each([
    [{ intraOpNumThreads: -1 }, /intraOpNumThreads must be a whole number/],
    [{ graphOptimizationLevel: 'most' }, /one of disabled, basic/],
    [{ device: 'tpu' }, /device must be .* not 'tpu'/],
    [{ device: 'metal' }, /'cpu', 'cuda', 'webgpu' or 'wasm', not 'metal'/],
    [{ device: 'webgpu', deviceId: 1 }, /deviceId is for 'cuda'/],
    [{ executionProviders: ['cuda'] }, /takes `device`/],
  ])('%j is refused', async (options, message) => {
    await expect(createSession(smoothL1.model, options as never)).rejects.toThrow(message);
  });
});

describe('runs', () => {
  test('leave the event loop free', async () => {
    const session = await createSession(loopModel);
    for (let run = 0; run < 2; run++) {
      let loopTurns = 0;
      let done = false;
      const running = session.run({ x: floats(1), turns: turns(100_000) }).finally(() => (done = true));
      for (; !done; loopTurns++) await setImmediate();
      await running;
      expect(loopTurns).toBeGreaterThan(10);
    }
  });

  test('let timers fire even when they are short and never stop', async () => {
    const session = await createSession(unaryModel('Neg'));
    for (let run = 0; run < 100; run++) await session.run({ x: floats(1) });
    let fired = false;
    setTimeout(() => (fired = true), 1);
    for (let run = 0; run < 2000 && !fired; run++) await session.run({ x: floats(1) });
    expect(fired).toBe(true);
  });

  test('may overlap, and a release waits for them', async () => {
    const session = await createSession(loopModel);
    const counts = Array.from({ length: 64 }, (_, i) => i);
    const runs = counts.map((i) => session.run({ x: floats(i + 1), turns: turns(1000 + i) }));
    const released = session.release();
    await expect(session.run({ x: floats(1), turns: turns(1) })).rejects.toThrow(
      'The session has been released.',
    );
    const results = await Promise.all(runs);
    expect(results.map(({ y }) => y.data[0])).toEqual(counts.map((i) => (i + 1) * (-1) ** i));
    await released;
    await session.release();
  });
});
