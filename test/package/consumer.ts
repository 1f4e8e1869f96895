// A user's program. It is copied beside an installed package, checked by tsc there, and run.
import { convert, differentiate, DragonGraph, type TensorData } from 'dragon-onnx';
import { createSession, runtimeInfo, Tensor, Trainer } from 'dragon-onnx/node';
import * as web from 'dragon-onnx/web';
import type { InferenceSession } from 'onnxruntime-web';

const zero: TensorData = { type: 'float32', dims: [2], data: new Float32Array(2) };
const graph = new DragonGraph('shift', { phase: 'train' });
const x = graph.input('x', { type: 'float32', dims: ['N', 2] });
const target = graph.input('target', { type: 'float32', dims: ['N', 2] });
const loss = graph.smoothL1Loss([graph.biasAdd([x, graph.weight('bias', zero)]), target]);
graph.loss(loss);
const { model } = convert(graph);

const feeds = { x: new Tensor('float32', [3, 0], [1, 2]), target: new Tensor('float32', [0, 0.5], [1, 2]) };
const session = await createSession(differentiate(model, { loss, wrt: ['bias'] }));
const results = await session.run(feeds);
await session.release();

const trainer = await Trainer.create(model, { optimizer: { type: 'sgd', learningRate: 0.5, momentum: 0 } });
const losses: number[] = [(await trainer.step(feeds)).loss, (await trainer.step(feeds)).loss];
export const files = new Blob([
  model,
  differentiate(model, { loss }),
  await trainer.export(),
  await trainer.save(),
]);
await trainer.release();

const onWasm = await web.createSession(model, { device: 'wasm' });
const wasmLoss = (await onWasm.run(feeds))[loss].data[0];
await onWasm.release();

// @ts-expect-error The types are real: this is not a phase.
export const misuse = (): unknown => convert(graph, { phase: 'later' });

export const provider: InferenceSession.ExecutionProviderConfig[] = [
  { name: 'dragon', device: 'cuda', deviceId: 1 },
  { name: 'dragon', device: 'webgpu' },
  // @ts-expect-error Nor is this a device.
  { name: 'dragon', device: 'tpu' },
];

const gradient = [...(results.bias_grad.data as Float32Array)];
console.log(JSON.stringify({ backend: runtimeInfo().backend, gradient, losses, wasmLoss }));
