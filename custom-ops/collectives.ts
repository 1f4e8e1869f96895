// The nodes that talk to other ranks, and how a model is tied to a process group.
import { InputError, quote } from '../graph/errors.js';
import { ATTRIBUTE_CODES, ModelProto, type Onnx } from '../graph/onnx/proto.js';
import { operatorKey } from '../graph/shapes/rule.js';
import { ALL_OPS, allReduce, allReduceStart, allReduceWait } from './definitions/index.js';

const GROUP_HANDLE = 'group_handle';
const MEANS = [allReduce, allReduceStart, allReduceWait];
const BATCH_NORMS = ALL_OPS.filter(({ definition }) => 'synchronize' in definition.attributes);

function attributeOf(node: Onnx.INodeProto, name: string): Onnx.IAttributeProto | undefined {
  return node.attribute!.find((attribute) => attribute.name === name);
}

function keyOf(node: Onnx.INodeProto): string {
  return operatorKey({ domain: node.domain!, opType: node.opType! });
}

function isCollective(node: Onnx.INodeProto): boolean {
  if (!BATCH_NORMS.some(({ key }) => key === keyOf(node)))
    return MEANS.some(({ key }) => key === keyOf(node));
  const synchronize = attributeOf(node, 'synchronize');
  return Boolean(synchronize?.refAttrName) || Number(synchronize?.i ?? 0) !== 0;
}

function nestedNodes(nodes: readonly Onnx.INodeProto[]): Onnx.INodeProto[] {
  const inner = nodes.flatMap((node) => node.attribute!.flatMap(({ g }) => g?.node ?? []));
  return inner.length > 0 ? [...inner, ...nestedNodes(inner)] : [];
}

function refuseNestedCollectives(model: Onnx.ModelProto): void {
  const inFunctions = model.functions.flatMap(({ node }) => node!);
  const nested = [...inFunctions, ...nestedNodes([...model.graph!.node!, ...inFunctions])].find(isCollective);
  if (!nested) return;
  throw new InputError(
    `${nested.opType} node ${quote(nested.name!)} lies in a subgraph or function, where ranks cannot be ` +
      'kept in step. Move it to the main graph.',
  );
}

/**
 * Gives each collective node its group's handle, and makes it wait for the collective before it in the file,
 * whatever order onnxruntime would choose. Those that run in the background keep an order of their own.
 * Undefined for a model without collectives.
 *
 * It edits the protocol buffer itself, so that external data and types that `Model` lacks pass through.
 */
export async function bindCollectives(
  bytes: Uint8Array,
  handleOf: (ranks: number[], nodeName: string) => Promise<number>,
): Promise<Uint8Array | undefined> {
  const model = ModelProto.decode(bytes);
  refuseNestedCollectives(model);
  const collectives = model.graph!.node!.filter(isCollective);
  const latest: { background?: string; foreground?: string } = {};
  for (const node of collectives) {
    const handle = await handleOf(attributeOf(node, 'ranks')?.ints?.map(Number) ?? [], node.name!);
    node.attribute = [
      ...node.attribute!.filter(({ name }) => name !== GROUP_HANDLE),
      { name: GROUP_HANDLE, type: ATTRIBUTE_CODES.int, i: handle },
    ];
    const queue = keyOf(node) === allReduceStart.key ? 'background' : 'foreground';
    if (latest[queue]) node.input = [...node.input!, latest[queue]];
    // A collective's last output is float32 even where its data is float16.
    latest[queue] = node.output!.at(-1)!;
  }
  return collectives.length > 0 ? ModelProto.encode(model).finish() : undefined;
}
