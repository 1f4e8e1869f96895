// What exporters' names give away.
import type { Model, Node } from '../../../graph/model.js';

/** PyTorch's older exporter traces; the newer one, its default, goes through torch.export. */
export type Exporter = 'torch.jit' | 'torch.export' | 'other';

export function exporterOf({ producer, graph }: Model): Exporter {
  if (!producer?.startsWith('pytorch')) return 'other';
  return graph.nodes.some(({ name }) => name.startsWith('node_')) ? 'torch.export' : 'torch.jit';
}

/** torch.export names what it folds after the last operator. */
const FOLDED =
  /^(add|sub|mul|div|neg|pow|exp|r?sqrt|view|reshape|permute|transpose|expand|repeat|unsqueeze|slice|clone)(_\d+)*$/;

/** True where the exporter made the name up, for a constant or for what it folded weights into. */
export function isMadeUp(name: string): boolean {
  return /^(onnx::|\/|_?v(al)?(_\d+)+$|\d+$|const)|lifted_tensor/i.test(name) || FOLDED.test(name);
}

/** True for a path through modules, such as `encoder.0.weight`. */
export function isModulePath(name: string): boolean {
  return !isMadeUp(name) && /^\w+(\.\w+)*\.[a-z_]\w*$/i.test(name) && !name.includes('.tmp_');
}

/** `running_var` of `layer1.bn.running_var`, or of `bn/running_var:0`. */
export function ownName(name: string): string {
  return name.replace(/:\d+$/, '').split(/[./]/).at(-1)!.toLowerCase();
}

/** The module that a traced node belongs to. Its second call is named as the first, with `_1`. */
export function moduleOf({ name }: Node): string | undefined {
  return name.startsWith('/') ? name.slice(0, name.lastIndexOf('/')).replace(/_\d+(?=\/|$)/g, '') : undefined;
}

/** What the newer exporter notes of the call that a node came from. All is empty where the notes were stripped. */
export interface Call {
  module?: string;
  /** Of ATen, such as `group_norm`. */
  operator?: string;
  /** The tensors that it was given. A parameter starts with `p_`, and a buffer with `b_`. */
  tensors: string[];
  /** The parameters and buffers among those, each as `spelt` gives it. */
  given: string[];
}

export function spelt(name: string): string {
  return name.replace(/\W/g, '_').toLowerCase();
}

export function callOf({ nodeMetadata }: Model, node: Node): Call {
  const matches = (key: string, pattern: RegExp): string[] =>
    Array.from(
      nodeMetadata?.get(node.outputs[0])?.get(`pkg.torch.onnx.${key}`)?.matchAll(pattern) ?? [],
      (match) => match[1],
    );
  const tensors = matches('fx_node', /[( ]%(\w+)/g);
  return {
    module: matches('name_scopes', /'([^']*)'/g).at(-2),
    operator: matches('fx_node', /\.aten\.(\w+)/g)[0],
    tensors,
    given: tensors.filter((name) => /^[pb]_/.test(name)).map((name) => name.slice(2)),
  };
}
