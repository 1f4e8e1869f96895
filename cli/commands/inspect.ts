import { Command } from 'commander';
import { allNodes } from '../../graph/edit.js';
import { inFile } from '../../graph/errors.js';
import { readFileBytes } from '../../graph/files/node-files.js';
import { readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model, Value } from '../../graph/model.js';
import { readModel } from '../../graph/onnx/read.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { table } from '../../graph/table.js';
import { elementCount } from '../../graph/tensor/tensor.js';
import { addDataFlags, DATA_HELP } from '../data/flags.js';
import { inspectDataset, isDataset, type InspectFlags } from '../data/inspect.js';
import { jsonOption } from '../options.js';
import { formatType, print } from '../print.js';

interface OperatorCount {
  type: string;
  domain: string;
  count: number;
  /** Outside standard ONNX. */
  custom: boolean;
}

interface Summary {
  opsets: Record<string, number>;
  inputs: Value[];
  outputs: Value[];
  weights: { tensors: number; elements: number };
  losses: string[];
  operators: OperatorCount[];
}

function countOperators({ graph }: Model): OperatorCount[] {
  const counts = new Map<string, OperatorCount>();
  for (const node of allNodes(graph.nodes)) {
    const count = (counts.get(operatorKey(node))?.count ?? 0) + 1;
    counts.set(operatorKey(node), {
      type: node.opType,
      domain: node.domain,
      count,
      custom: node.domain !== '',
    });
  }
  return [...counts.values()].sort((a, b) => Number(b.custom) - Number(a.custom) || b.count - a.count);
}

function summarise(bytes: Uint8Array): Summary {
  // Only shapes are shown, so weights in other files stay unread.
  const model = readModel(bytes, { external: (_, type, dims) => ({ type, dims, data: new Uint8Array() }) });
  const { inputs, outputs, initializers } = model.graph;
  const elements = [...initializers.values()].reduce((sum, { dims }) => sum + elementCount(dims), 0);
  return {
    opsets: Object.fromEntries([...model.opsets].map(([domain, version]) => [domain || 'ai.onnx', version])),
    inputs,
    outputs,
    weights: { tensors: initializers.size, elements },
    losses: readTrainingInfo(model)?.losses.map(({ name }) => name) ?? [],
    operators: countOperators(model),
  };
}

function describe({ opsets, inputs, outputs, weights, losses, operators }: Summary): string[] {
  const values = (list: Value[]): string[][] =>
    list.map((value) => [value.name, formatType(value), losses.includes(value.name) ? 'loss' : '']);
  const section = (title: string, rows: string[][]): string[] => [title, ...table(rows, '  ')];
  return [
    ...section('Inputs', values(inputs)),
    ...section('Outputs', values(outputs)),
    ...section(
      'Operators',
      operators.map(({ type, domain, count, custom }) => [
        type,
        String(count),
        custom ? `custom (${domain})` : '',
      ]),
    ),
    ...table([
      ['Weights', `${weights.elements.toLocaleString('en')} values in ${weights.tensors} tensors`],
      [
        'Opsets',
        Object.entries(opsets)
          .map((opset) => opset.join(' '))
          .join(', '),
      ],
    ]),
  ];
}

async function inspect(path: string, flags: InspectFlags): Promise<void> {
  const { json, ...forData } = flags;
  if (Object.keys(forData).length > 0 || (await isDataset(path))) return inspectDataset(path, flags);
  const bytes = await readFileBytes(path);
  const summary = inFile(path, () => summarise(bytes));
  print(json, summary, describe(summary));
}

export function inspectCommand(): Command {
  const command = new Command('inspect')
    .description("list an ONNX model's inputs, outputs and operators, or check a dataset")
    .argument('<path>', `an ONNX file; or ${DATA_HELP}`)
    .addOption(jsonOption());
  return addDataFlags(command, 'all')
    .option('--draw <file>', 'write a PNG of some samples with their labels')
    .action(inspect);
}
