import { describe, expect, it } from 'vitest';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { huber, modelFrom, sandwich } from './models.js';
import { useLab } from '../../support/web/use-lab.js';

const random = new Random(7);
const feeds = { x: random.tensor([5, 12]), target: random.tensor([5, 12]) };
const given = { model: sandwich, feeds };

describe('a WebGPU session', () => {
  const { inPage, runInPage, reload } = useLab();

  it('reads back only the outputs that are asked for', async () => {
    const { activity, metadata } = await inPage(async (lab, { model, feeds }) => {
      const session = await lab.createSession(model);
      const { activity } = await lab.metered(() => session.run(lab.toFeeds(feeds), ['total']));
      await session.release();
      return { activity, metadata: session.inputMetadata };
    }, given);
    expect(activity.dispatches).toContain('dragon:SmoothL1Loss');
    expect(activity.readBacks).toEqual([4]);
    expect(metadata[0]).toEqual({ name: 'x', isTensor: true, type: 'float32', shape: ['N', 12] });
  });

  it('returns GPU tensors, takes them back, and fills preallocated ones', async () => {
    const { readBacks, location, outputs } = await inPage(async (lab, { model, feeds }) => {
      const session = await lab.createSession(model, { preferredOutputLocation: 'gpu-buffer' });
      const { result, activity } = await lab.metered(async () => {
        const first = await session.run(lab.toFeeds(feeds));
        return { first, second: await session.run({ x: first.y, target: first.terms }) };
      });
      const { first, second } = result;
      const { location } = second.y;
      const y = new lab.Tensor('float32', new Float32Array(60), [5, 12]);
      await session.run({ x: first.y, target: first.terms }, { y, total: first.total });
      await Promise.all([second.terms.getData(), first.total.getData()]);
      const outputs = lab.toPlain({ y, terms: second.terms, total: first.total });
      await session.release();
      return { readBacks: activity.readBacks, location, outputs };
    }, given);
    expect([readBacks, location]).toEqual([[], 'gpu-buffer']);
    const first = await runOnStock(sandwich, feeds);
    expectAllClose(outputs, await runOnStock(sandwich, { x: first.y, target: first.terms }));
  });

  it('gives each output its own memory, even where two are one tensor, an input or a constant', async () => {
    const model = modelFrom({ x: [2] }, (g, x) => {
      const terms = huber(g, x, g.vector([0, 0]));
      return { a: terms, b: terms, input: x, constant: g.vector([7, 8]) };
    });
    const values = await inPage(async (lab, model) => {
      const session = await lab.createSession(model, { preferredOutputLocation: 'gpu-buffer' });
      const kept = await session.run({ x: new lab.Tensor(new Float32Array([1, 3])) });
      kept.a.dispose();
      const later = await session.run({ x: new lab.Tensor(new Float32Array([5, 5])) });
      later.constant.dispose();
      await session.run({ x: new lab.Tensor(new Float32Array([9, 9])) });
      const values = await Promise.all([kept.b, kept.input, kept.constant].map((tensor) => tensor.getData()));
      await session.release();
      return values.map((data) => [...(data as Float32Array)]);
    }, model);
    expect(values.flat()).toEqual([0.5, 2.5, 1, 3, 7, 8]);
  });

  it.each(['webgpu', 'default'] as const)("shares the device of the caller's %s build", async (build) => {
    const { outputs, dispatches, genuine } = await inPage(
      async (lab, { model, feeds, build }) => {
        const ort = await lab.builds[build]();
        lab.registerDragonOps(ort);
        const executionProviders = [{ name: 'dragon', device: 'webgpu' }];
        const session = await ort.InferenceSession.create(model, { executionProviders });
        const device = await ort.env.webgpu.device;
        const buffer = device.createBuffer({
          size: 240,
          usage: GPUBufferUsage.STORAGE | GPUBufferUsage.COPY_DST,
        });
        device.queue.writeBuffer(buffer, 0, feeds.x.data);
        const x = ort.Tensor.fromGpuBuffer(buffer, { dataType: 'float32', dims: [5, 12] });
        const target = new ort.Tensor('float32', feeds.target.data as Float32Array, [5, 12]);
        const { result, activity } = await lab.metered(() => session.run({ x, target }));
        buffer.destroy();
        await session.release();
        return { ...activity, outputs: lab.toPlain(result), genuine: result.y instanceof ort.Tensor };
      },
      { ...given, build },
    );
    expect(genuine).toBe(true);
    expect(dispatches).toContain('dragon:SmoothL1Loss');
    expectAllClose(outputs, await runOnStock(sandwich, feeds));
  });

  it('keeps overlapping runs of several sessions apart', async () => {
    const batches = [3, 0, 40, 1].map((size) => ({
      x: random.tensor([size, 12]),
      target: random.tensor([size, 12]),
    }));
    const results = await inPage(
      async (lab, { model, batches }) => {
        const sessions = await Promise.all([0, 1].map(() => lab.createSession(model)));
        const runs = Promise.all(batches.map((batch, i) => sessions[i % 2].run(lab.toFeeds(batch))));
        await Promise.all(sessions.map((session) => session.release()));
        return (await runs).map(lab.toPlain);
      },
      { model: sandwich, batches },
    );
    for (const [i, batch] of batches.entries()) expectAllClose(results[i], await runOnStock(sandwich, batch));
  });

  it('frees every buffer on release, those of outputs included', async () => {
    const { before, during, after, failures } = await inPage(async (lab, { model, feeds }) => {
      const before = lab.liveBuffers();
      const session = await lab.createSession(model, { preferredOutputLocation: 'gpu-buffer' });
      const { y } = await session.run(lab.toFeeds(feeds));
      const during = lab.liveBuffers();
      await session.release();
      await session.release();
      const failures = await Promise.all([y.getData(), session.run(lab.toFeeds(feeds))].map(lab.failureOf));
      y.dispose();
      return { before, during, after: lab.liveBuffers(), failures };
    }, given);
    expect(during).toBeGreaterThan(before);
    expect(after).toBe(before);
    for (const failure of failures) expect(failure).toMatch(/session has been released/);
  });

  it('names the input or the node at fault, and runs again afterwards', async () => {
    const { failures, outputs } = await inPage(async (lab, { model, feeds }) => {
      const session = await lab.createSession(model);
      const { x, target } = lab.toFeeds(feeds);
      const wrong = [
        { x: new lab.Tensor('int32', new Int32Array(60), [5, 12]), target },
        { x, target: new lab.Tensor('float32', new Float32Array(12), [1, 12]) },
        { x, target, extra: x },
      ];
      const failures = await Promise.all(wrong.map((each) => lab.failureOf(session.run(each))));
      const outputs = lab.toPlain(await session.run({ x, target }));
      await session.release();
      return { failures, outputs };
    }, given);
    expect(failures).toEqual([
      "InputError: Input 'x' must be float32 [N,12], not int32 [5,12].",
      "InputError: 'SmoothL1Loss' node 'huber': target has shape [1,12], but needs 60 elements.",
      "InputError: The model has no input 'extra'.",
    ]);
    expectAllClose(outputs, await runOnStock(sandwich, feeds));
  });

  it.each([
    { nodes: 100, naming: 'long names' },
    { nodes: 2500, naming: 'any names' },
  ])(
    'opens a model with more shape arithmetic than onnxruntime can be told of by $naming',
    async ({ nodes }) => {
      const model = modelFrom({ x: ['N', 12] }, (g, x) => {
        let rows = g.dim(x, 0);
        for (let i = 0; i < nodes; i++) rows = g.scope(`${'layer/'.repeat(20)}${i}`, () => g.neg(rows));
        return { y: g.reshape(g.tanh(x), [rows, 3, 4]) };
      });
      const inputs = { x: feeds.x };
      expectAllClose((await runInPage(model, inputs)).outputs, await runOnStock(model, inputs));
    },
  );

  it.each([
    [{ freeDimensionOverrides: { N: -1 } }, /free dimension override/],
    [{ extra: { session: { note: 'x'.repeat(9000) } } }, /longer than maximum length/],
  ])('can be made after onnxruntime has refused the options of another (%#)', async (options, reason) => {
    await expect(runInPage(sandwich, feeds, options)).rejects.toThrow(reason);
    expectAllClose((await runInPage(sandwich, feeds)).outputs, await runOnStock(sandwich, feeds));
  });

  it('rejects a run on a destroyed buffer, where WebGPU would carry on', async () => {
    const model = modelFrom({ x: [12] }, (g, x) => ({ y: huber(g, x, x) }));
    const failure = await inPage(async (lab, model) => {
      const session = await lab.createSession(model);
      const device = await (await lab.builds.webgpu()).env.webgpu.device;
      const buffer = device.createBuffer({ size: 48, usage: GPUBufferUsage.STORAGE });
      buffer.destroy();
      const x = lab.Tensor.fromGpuBuffer(buffer, { dataType: 'float32', dims: [12] });
      return lab.failureOf(session.run({ x })).finally(() => session.release());
    }, model);
    expect(failure).toMatch(/WebGPU failed: .*destroyed/);
  });

  it('rejects the pending run when the device is lost, and a new session gets a new device', async () => {
    const { failures, outputs } = await inPage(async (lab, { model, feeds }) => {
      const session = await lab.createSession(model);
      const device = await (await lab.builds.webgpu()).env.webgpu.device;
      const { mapAsync } = GPUBuffer.prototype;
      GPUBuffer.prototype.mapAsync = function (...args) {
        GPUBuffer.prototype.mapAsync = mapAsync;
        const mapping = mapAsync.apply(this, args);
        device.destroy();
        return mapping;
      };
      const run = () => lab.failureOf(session.run(lab.toFeeds(feeds)));
      const failures = [...(await Promise.all([run(), run()])), await run()];
      return { failures, ...(await lab.runOnce(model, feeds, {})) };
    }, given);
    for (const failure of failures) expect(failure).toMatch(/The WebGPU device was lost/);
    expectAllClose(outputs, await runOnStock(sandwich, feeds));
  });

  it('runs through the functions where there is no WebGPU, unless it has to synchronise', async () => {
    const refusal = await inPage((lab, model) => {
      Object.defineProperty(navigator, 'gpu', { value: undefined });
      return lab.failureOf(
        lab.createSession(model, { group: { rank: 0, size: 2, allReduce: async () => {} } }),
      );
    }, sandwich);
    const { outputs, dispatches } = await runInPage(sandwich, feeds);
    await reload();
    expect(refusal).toMatch(/A group of 2 ranks cannot synchronise on device 'wasm'/);
    expect(dispatches).toEqual([]);
    expectAllClose(outputs, await runOnStock(sandwich, feeds));
  });
});
