// A head reads proposals when it predicts, and sampled regions when it trains. So training gets a copy of its nodes.
import type { GraphBuilder } from '../../../../graph/builder.js';
import { renameTensors, traceBack } from '../../../../graph/edit.js';
import type { Value } from '../../../../graph/model.js';
import { traceBackThrough } from '../../../prepare/tracing.js';

/** The next running statistics of the head's norms must come from the copy, since only that runs in a step. */
function moveStatistics(g: GraphBuilder, copies: ReadonlyMap<string, Value>): void {
  for (const { name, type } of [...g.graph.outputs]) {
    const source = traceBackThrough(g, name, ['Identity', 'Cast']);
    if (!copies.has(source) || g.producerOf(source)?.outputs[0] === source) continue;
    g.graph.outputs = g.graph.outputs.filter((output) => output.name !== name);
    renameTensors(g.graph, new Map([[name, g.names.claim(name)]]));
    g.output(g.cast(copies.get(source)!, type), name);
  }
}

/** What `wanted` would be, in float32, if the tensor `from` held `value`. The weights are shared. */
export function replay(g: GraphBuilder, from: string, value: Value, wanted: readonly string[]): Value[] {
  const copies = new Map([[from, value]]);
  for (const { opType, domain, doc, attributes, inputs, outputs } of traceBack(g.graph, wanted).nodes) {
    if (!inputs.some((name) => copies.has(name))) continue;
    const operands = inputs.map((name) => (name ? (copies.get(name) ?? g.value(name)) : undefined));
    g.ops(opType, operands, attributes, { domain, doc, outputs: outputs.length }).forEach((copy, index) =>
      copies.set(outputs[index], copy),
    );
  }
  moveStatistics(g, copies);
  return wanted.map((name) => g.cast(copies.get(name)!, 'float32'));
}
