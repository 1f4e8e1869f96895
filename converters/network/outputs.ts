import { InputError, quote } from '../../graph/errors.js';
import { sourcesOf, unreadTensors, writesOf } from './dataflow.js';
import type { Network, Phase } from './operator.js';

/** The tensors that were asked for; else the graph's outputs, and in training its losses. */
export function chooseOutputs(network: Network, phase: Phase, requested?: readonly string[]): string[] {
  const computed = new Set(network.operators.flatMap(writesOf));
  // Dragon also lists as outputs the inputs that only arguments name.
  const fed = sourcesOf(network.outputs.every((name) => computed.has(name)) ? [] : network.operators);
  const listed = network.outputs.filter((name) => computed.has(name) || !fed.has(name));
  const own = listed.length > 0 ? listed : unreadTensors(network.operators);
  const outputs = new Set(requested ?? [...own, ...(phase === 'train' ? network.losses.keys() : [])]);
  if (outputs.size === 0) {
    throw new InputError(
      requested ? 'The list of outputs is empty.' : 'The graph has no operator that gives an output.',
    );
  }
  const unknown = [...outputs].filter((name) => !computed.has(name));
  if (unknown.length > 0) {
    const last = unreadTensors(network.operators).slice(-10).map(quote).join(', ');
    throw new InputError(
      `No operator computes the output ${unknown.slice(0, 20).map(quote).join(', ')}. The graph ends in ${last || 'nothing'}.`,
    );
  }
  return [...outputs];
}
