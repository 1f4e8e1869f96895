// A resizable buffer gives its pages back the moment that it shrinks, so a stale pointer crashes this process.
import { setImmediate } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { convert } from '../../../../converters/convert.js';
import { createProcessGroup, createSession, runtimeInfo, Tensor } from '../../../../custom-ops/node/index.js';
import { requireNative } from '../../../../custom-ops/node/native/addon.js';
import { markPrivate } from '../../../../custom-ops/node/native/private-memory.js';
import { ModelProto } from '../../../../graph/onnx/proto.js';
import { Trainer } from '../../../../training/trainer/node-trainer.js';
import { requires } from '../../../support/requires.js';
import { externalModel, FLOAT, loopModel, rawModel, value } from '../models.js';

requires('the native build', runtimeInfo().backend === 'native');

const SIZE = 1 << 20;

function resizable(values: Float32Array | Uint8Array): ArrayBuffer {
  const buffer = new ArrayBuffer(values.byteLength, { maxByteLength: values.byteLength });
  new Uint8Array(buffer).set(new Uint8Array(values.buffer));
  return buffer;
}

const filled = (fill: number) => new Float32Array(resizable(new Float32Array(SIZE).fill(fill)), 0, SIZE);
const shrink = ({ buffer }: ArrayBufferView) => buffer.resize(0);
const transfer = ({ buffer }: ArrayBufferView) =>
  shrink({ buffer: structuredClone(buffer, { transfer: [buffer] }) });

/** Adds `x` only after a long loop, so it reads its input and writes its output late. */
const lateModel = rawModel({
  input: [value('x', FLOAT, ['N']), value('zero', FLOAT, [1]), value('turns', 7, [])],
  node: [
    { ...ModelProto.decode(loopModel).graph!.node![0], input: ['turns', '', 'zero'], output: ['late'] },
    { opType: 'Add', input: ['x', 'late'], output: ['y'] },
  ],
  output: [value('y', FLOAT, ['N'])],
});
const delay = { zero: new Tensor('float32', [0]), turns: new Tensor('int64', [20_000], []) };

describe.each([
  ['shrinking', shrink],
  ['transferring', transfer],
])('%s', (_, takeAway) => {
  test("an input's buffer during a run leaves the result right", async () => {
    const session = await createSession(lateModel);
    const x = filled(3);
    const run = session.run({ x: new Tensor(x), ...delay });
    takeAway(x);
    expect(new Set((await run).y.data as Float32Array)).toEqual(new Set([3]));
  });

  test("a preallocated output's buffer during a run is an error", async () => {
    const session = await createSession(lateModel);
    const y = filled(0);
    const run = session.run({ x: new Tensor(filled(3)), ...delay }, { y: new Tensor(y) });
    takeAway(y);
    await expect(run).rejects.toThrow(/in fetches was transferred or shrunk/);
  });

  test("a buffer from another tensor's getter cannot happen inside the addon", async () => {
    const session = await createSession(lateModel);
    const x = filled(3);
    let reads = 0;
    const dims = Object.defineProperty([], 0, { get: () => (++reads > 1 && takeAway(x), 1) });
    const zero = { type: 'float32', data: Float32Array.of(0), dims } as never;
    expect((await session.run({ x: new Tensor(x), ...delay, zero })).y.data.at(-1)).toBe(3);
  });

  test('a buffer before a run is an error', async () => {
    const x = new Tensor(filled(3));
    takeAway(x.data);
    await expect((await createSession(lateModel)).run({ x, ...delay })).rejects.toThrow(/not enough space/);
  });

  test("a model's buffers while its session is made leaves the session right", async () => {
    const { addon } = requireNative('This test');
    const [model, data] = [externalModel('w.bin'), new Float32Array(256).fill(2)].map(
      (bytes) => new Uint8Array(resizable(bytes)),
    );
    const create = addon.createSession;
    vi.spyOn(addon, 'createSession').mockImplementationOnce((...settings) => {
      const made = create(...settings);
      [model, data].forEach(takeAway);
      return made;
    });
    const session = await createSession(model, { externalData: [{ path: 'w.bin', data }] });
    expect([model.length, data.length]).toEqual([0, 0]);
    expect((await session.run({ x: new Tensor('float32', [1]) })).y.data[255]).toBe(3);
  });

  test('a buffer during a broadcast spares the receivers, and is an error for one', async () => {
    const groups = await Promise.all(
      [0, 1, 2].map((rank) => createProcessGroup({ backend: 'local', name: takeAway.name, rank, size: 3 })),
    );
    const [sent, lost, received] = [filled(5), filled(0), filled(0)];
    const early = [groups[0].broadcast(sent), groups[1].broadcast(lost)];
    await setImmediate();
    [sent, lost].forEach(takeAway);
    const outcomes = await Promise.allSettled([...early, groups[2].broadcast(received)]);
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
    expect(new Set(received)).toEqual(new Set([5]));
    await Promise.all(groups.map((group) => group.close()));
  });
});

test('a session does not borrow the memory of its external data, even when asked to', async () => {
  const { addon } = requireNative('This test');
  const create = vi.spyOn(addon, 'createSession');
  const session = await createSession(externalModel('w.bin'), {
    externalData: [{ path: 'w.bin', data: new Float32Array(256).fill(2).buffer }],
    extra: { session: { use_external_initializer_file_buffers_directly: true } },
  });
  create.mock.lastCall![1].externalData[0][1].fill(0);
  expect((await session.run({ x: new Tensor('float32', [1]) })).y.data[255]).toBe(3);
});

test('a private tensor is read in place', async () => {
  const session = await createSession(lateModel);
  const x = new Tensor(new Float32Array(4));
  markPrivate(x);
  const run = session.run({ x, ...delay, turns: new Tensor('int64', [200_000], []) });
  x.data.fill(7);
  expect((await run).y.data).toEqual(x.data);
});

test("a Trainer's state is private, and the caller's batch is not", async () => {
  const graph = `op { type: "BiasAdd" input: ["x", "b"] output: "y" }
    op { type: "SmoothL1Loss" input: ["y", "t"] output: "loss" } output: "loss"`;
  const row = { type: 'float32', dims: [1, 2] } as const;
  const weights = { b: { type: 'float32', dims: [2], data: new Float32Array(2) } } as const;
  const { model } = convert(graph, { dialect: '2019', phase: 'train', inputs: { x: row, t: row }, weights });
  const trainer = await Trainer.create(model, { loss: 'loss' });
  const { addon } = requireNative('This test');
  const spies = [vi.spyOn(addon, 'runInBackground'), vi.spyOn(addon, 'runNow')];
  const x = new Tensor('float32', [1, 2], [1, 2]);
  for (let step = 0; step < 3; step++) await trainer.step({ x, t: x });
  const runs = spies.flatMap(({ mock }) => mock.calls);
  expect(runs).toHaveLength(3);
  for (const [, inputs, , targets] of runs) {
    const state = targets.filter(Boolean);
    expect(state.length).toBeGreaterThan(0);
    expect(state.every(([, , , isPrivate]) => isPrivate)).toBe(true);
    const privateInputs = inputs.filter(([, , , isPrivate]) => isPrivate);
    expect(privateInputs).toHaveLength(state.length);
    expect(privateInputs.map(([, , data]) => data)).not.toContain(x.data);
  }
  await trainer.release();
});
