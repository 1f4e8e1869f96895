import type { InferenceSession, InferenceSessionHandler } from 'onnxruntime-common';
import { describeNode } from '../../graph/attributes.js';
import { GraphBuilder } from '../../graph/builder.js';
import { allNodes, modelOf, subgraphsOf } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { ANY_VERSION, DOMAIN_VERSION, isCustomDomain } from '../definitions/index.js';
import type { Peers } from '../webgpu/kernel.js';
import { findKernel } from '../webgpu/kernels/index.js';
import { talksToPeers } from './plan/placement.js';
import { planModel, type PieceStep } from './plan/plan.js';
import { loadWasmRuntime, type Runtime } from './runtimes.js';
import { KernelCall, Piece, type RunnableStep } from './session/steps.js';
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
  { front, runtime, adapter, peers }: WebGpuSetting,
  { preferredOutputLocation: locations, ...options }: InferenceSession.SessionOptions,
): Promise<InferenceSessionHandler> {
  checkSupported(model, options);
  if (peers) refuseLocalCollectives(model);
  const signature = { inputs: model.graph.inputs, outputs: model.graph.outputs };
  const plan = planModel(model, { hasFloat16: adapter.features.has('shader-f16'), hasPeers: !!peers });
  await lostSessionsGone();
  const pieces: Piece[] = [];
  const open = async (step: PieceStep): Promise<Piece> => {
    const owner = step.target === 'webgpu' ? runtime : await loadWasmRuntime(front);
    pieces.push(await Piece.create(owner, step, options));
    return pieces.at(-1)!;
  };
  try {
    const steps: RunnableStep[] = [];
    for (const step of plan.steps) {
      steps.push(step.target === 'kernel' ? new KernelCall(step.node, peers) : await open(step));
    }
    if (!plan.steps.some(({ target }) => target === 'webgpu')) await open(deviceHolder());
    const device = await runtime.env.webgpu.device;
    return new WebGpuSession({ device, signature, plan, steps, pieces, tensors: front.Tensor, locations });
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

/** onnxruntime has a device only while it has a session, so a plan of kernels alone keeps one that never runs. */
function deviceHolder(): PieceStep {
  const g = new GraphBuilder();
  g.output(g.neg(g.input('x', { type: 'float32' })));
  return { target: 'webgpu', model: modelOf(g.graph), cpuNodes: [], layout: 'NCHW' };
}
