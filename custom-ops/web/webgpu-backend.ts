import type { InferenceSession, InferenceSessionHandler } from 'onnxruntime-common';
import { describeNode } from '../../graph/attributes.js';
import { allNodes, modelOf, subgraphsOf } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Graph, Model } from '../../graph/model.js';
import { writeModel } from '../../graph/onnx/write.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import { ANY_VERSION, DOMAIN_VERSION, isCustomDomain } from '../definitions/index.js';
import type { Peers } from '../webgpu/kernel.js';
import { findKernel } from '../webgpu/kernels/index.js';
import { MISSING_TYPES, talksToPeers } from './partition/placement.js';
import { partition, type PieceStage } from './partition/partition.js';
import { exclusively, loadWasmRuntime, openSession, smallestModel, type Runtime } from './runtimes.js';
import { Piece } from './session/piece.js';
import type { RunnableStage } from './session/program.js';
import { Segment } from './session/segment.js';
import { lostSessionsGone, WebGpuSession } from './session/webgpu-session.js';

export interface WebGpuSetting {
  /** The module whose `InferenceSession` the caller holds. */
  front: Runtime;
  /** The module that runs standard nodes on the GPU, and owns the device. */
  runtime: Runtime;
  adapter: GPUAdapter;
  peers?: Peers;
}

export async function createWebGpuSession(
  model: Model,
  setting: WebGpuSetting,
  { preferredOutputLocation: locations, ...options }: InferenceSession.SessionOptions,
): Promise<InferenceSessionHandler> {
  const { front, runtime, adapter, peers } = setting;
  checkSupported(model, options);
  if (peers) refuseLocalCollectives(model);
  const signature = { inputs: model.graph.inputs, outputs: model.graph.outputs };
  const cut = partition(model, { hasFloat16: adapter.features.has('shader-f16'), hasPeers: !!peers });
  await lostSessionsGone();
  const pieces: Piece[] = [];
  const open = async (stage: PieceStage): Promise<Piece> => {
    const owner = stage.target === 'webgpu' ? runtime : await loadWasmRuntime(front);
    pieces.push(await Piece.create(owner, stage, options));
    return pieces.at(-1)!;
  };
  try {
    const tracing = { peers, evaluate: (graph: Graph) => evaluate(setting, graph) };
    const stages: RunnableStage[] = [];
    for (const stage of cut.stages)
      stages.push(stage.target === 'kernel' ? new Segment(stage, tracing) : await open(stage));
    if (!cut.stages.some(({ target }) => target === 'webgpu')) await open(deviceHolder());
    const device = await runtime.env.webgpu.device;
    return new WebGpuSession({
      device,
      signature,
      partition: cut,
      stages,
      pieces,
      tensors: front.Tensor,
      locations,
    });
  } catch (error) {
    for (const piece of pieces) await piece.release();
    throw error;
  }
}

function checkSupported({ opsets }: Model, { enableGraphCapture }: InferenceSession.SessionOptions): void {
  if (enableGraphCapture) {
    throw new InputError('enableGraphCapture cannot record our kernels between its sessions. Leave it out.');
  }
  for (const [domain, version] of opsets) {
    if (!isCustomDomain(domain) || version <= DOMAIN_VERSION || version === ANY_VERSION) continue;
    throw new InputError(
      `The model uses version ${version} of ${quote(domain)}, and our kernels are version ${DOMAIN_VERSION}. ` +
        `Upgrade dragon-onnx, or use device 'wasm'.`,
    );
  }
}

/** A node that is nested, or has no WGSL kernel, runs as its function, which sees one rank. */
function refuseLocalCollectives({ graph, functions }: Model): void {
  const bodies = [...graph.nodes.flatMap(subgraphsOf), ...functions];
  const nested = allNodes(bodies.flatMap(({ nodes }) => nodes));
  const local = [...nested, ...graph.nodes.filter((node) => !findKernel(node))].find(talksToPeers);
  if (!local) return;
  throw new InputError(
    `${describeNode(local)} cannot synchronise on WebGPU. Only SyncBatchNorm, its gradient and AllReduce can, and only in the main graph.`,
  );
}

/** onnxruntime has a device only while it has a session, so a model of kernels alone keeps one that never runs. */
function deviceHolder(): PieceStage {
  return { target: 'webgpu', model: smallestModel(), cpuNodes: [], layout: 'NCHW' };
}

/** Runs a graph of constants on the CPU, in the build that is loaded already if that has the types. */
async function evaluate(
  { front, runtime }: WebGpuSetting,
  graph: Graph,
): Promise<Record<string, TensorData>> {
  const types = [...graph.initializers.values(), ...graph.outputs].map(({ type }) => type);
  const owner = types.some((type) => MISSING_TYPES.includes(type)) ? await loadWasmRuntime(front) : runtime;
  const options = { executionProviders: ['wasm'], graphOptimizationLevel: 'disabled' } as const;
  const session = await openSession(owner, writeModel(modelOf(graph)), options);
  return exclusively(owner, () => session.run({}).finally(() => session.release())) as Promise<
    Record<string, TensorData>
  >;
}
