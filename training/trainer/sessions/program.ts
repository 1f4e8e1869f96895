import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { writeModel } from '../../../graph/onnx/write.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { onAllRanks } from '../../ranks.js';
import type { StateGraph } from '../../step/build.js';
import { toTensor, type Backend } from '../backend.js';
import { State } from '../state/state.js';

/** A graph of the step, with a session in place of its model. */
export type Program<Graph extends StateGraph> = Omit<Graph, 'model'> & { session: InferenceSession };

/** Feeds by input name. */
export type Entries = [string, Tensor][];

/** Succeeds on every rank, or on none. */
export async function compile<Graph extends StateGraph>(
  backend: Backend,
  build: () => Graph,
): Promise<Program<Graph>> {
  let session: InferenceSession | undefined;
  try {
    return await onAllRanks(backend.peers, async () => {
      const { model, ...graph } = build();
      session = await backend.createSession(writeModel(model), State.sessionOptions(backend, graph.state));
      return { ...graph, session };
    });
  } catch (error) {
    await session?.release();
    throw error;
  }
}

export function scalarFeed(backend: Backend, input: string, value: number): [string, Tensor] {
  return [input, toTensor(backend, tensorOf('float32', [], [value]))];
}

/** Runs on `state` and on those of `feeds` that the program takes, which overrule it. The state does not advance. */
export function runProgram(
  { session, state: links }: Program<StateGraph>,
  state: State,
  feeds: Entries,
  outputs: readonly string[] = [],
): Promise<InferenceSession.ReturnType> {
  const taken = new Set(session.inputNames);
  return session.run(
    Object.fromEntries([...state.feeds(links), ...feeds].filter(([name]) => taken.has(name))),
    Object.fromEntries([...state.fetches(links), ...outputs.map((name) => [name, null])]),
  );
}
