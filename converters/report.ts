import { isCustomDomain } from '../custom-ops/definitions/index.js';
import { describePreprocessing, pixelInputOf } from '../data/pictures/preprocessing.js';
import { printable } from '../graph/errors.js';
import { PICTURES } from '../graph/metadata/pictures.js';
import type { Model, Node, Value } from '../graph/model.js';
import { formatDims } from '../graph/shapes/dims.js';
import { table } from '../graph/table.js';
import { byteLengthOf, elementCount } from '../graph/tensor/tensor.js';
import type { Dialect, Phase } from './network/operator.js';

export interface OperatorSummary {
  /** The operator's name in the source. */
  type: string;
  count: number;
  /** The types of the ONNX nodes that it became, constants aside. */
  becomes: string[];
}

/** What `convert` read and what it made. It is plain data, fit for JSON. */
export interface ConversionReport {
  name: string;
  format: 'GraphDef' | 'Caffe' | 'SeetaDet' | 'ONNX';
  /** The Dragon release that a GraphDef is from. */
  dialect?: Dialect;
  phase: Phase;
  inputs: Value[];
  outputs: Value[];
  operators: OperatorSummary[];
  /** The types of the nodes that run on our kernels where those are loaded. */
  customOps: string[];
  weights: {
    tensors: number;
    values: number;
    bytes: number;
    /** The names in the weights file that the model does not need. */
    unused: string[];
  };
  /** How pictures become its input, where the source or the user has said anything of that. */
  pictures?: string;
  warnings: string[];
}

export interface ReportFacts extends Pick<ConversionReport, 'format' | 'dialect' | 'phase' | 'warnings'> {
  /** The type of each source operator, with its nodes. */
  operators: Iterable<readonly [string, readonly Node[]]>;
  weightNames: Iterable<string>;
}

function summarize(operators: ReportFacts['operators']): OperatorSummary[] {
  const byType = new Map<string, { count: number; becomes: Set<string> }>();
  for (const [type, nodes] of operators) {
    const summary = byType.get(type) ?? { count: 0, becomes: new Set() };
    summary.count++;
    for (const { opType } of nodes) if (opType !== 'Constant') summary.becomes.add(opType);
    byType.set(type, summary);
  }
  return Array.from(byType, ([type, { count, becomes }]) => ({ type, count, becomes: [...becomes] }));
}

export function makeReport(
  model: Model,
  { operators, weightNames, warnings, ...source }: ReportFacts,
): ConversionReport {
  const { graph } = model;
  const tensors = [...graph.initializers.values()];
  const custom = graph.nodes.filter(({ domain }) => isCustomDomain(domain));
  return {
    name: graph.name,
    ...source,
    inputs: graph.inputs,
    outputs: graph.outputs,
    operators: summarize(operators),
    customOps: [...new Set(custom.map(({ opType }) => opType))],
    weights: {
      tensors: tensors.length,
      values: tensors.reduce((total, { dims }) => total + elementCount(dims), 0),
      bytes: tensors.reduce((total, tensor) => total + byteLengthOf(tensor), 0),
      unused: [...weightNames].filter((name) => !graph.initializers.has(name)),
    },
    pictures: PICTURES.read(model) && describePreprocessing(pixelInputOf(model)),
    warnings: [...new Set(warnings)],
  };
}

const MOST_ROWS = 40;
const MOST_NODE_TYPES = 8;

function section(title: string, rows: readonly (readonly string[])[]): string[] {
  if (rows.length === 0) return [];
  const more = rows.length > MOST_ROWS ? [`  ... and ${rows.length - MOST_ROWS} more`] : [];
  return ['', title, ...table(rows.slice(0, MOST_ROWS), '  '), ...more];
}

function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** The report as plain text, without a final newline. */
export function formatReport(report: ConversionReport): string {
  const { name, format, dialect, phase, operators, customOps, weights } = report;
  const tensorRow = (value: Value): string[] => [
    value.name,
    value.type,
    value.dims ? formatDims(value.dims) : 'any shape',
  ];
  const nodeType = (type: string): string => (customOps.includes(type) ? `${type} (custom)` : type);
  const nodeTypes = (types: readonly string[]): string => {
    const shown = types.filter((type, i) => i < MOST_NODE_TYPES || customOps.includes(type));
    return (
      shown.map(nodeType).join(', ') +
      (shown.length < types.length ? ` and ${types.length - shown.length} more` : '')
    );
  };
  const total = operators.reduce((sum, { count }) => sum + count, 0);
  const unused = weights.unused.length > 0 ? ` (${weights.unused.length} more not used)` : '';
  return [
    `${printable(name || 'graph')}: ${dialect ? `${dialect} ${format}` : format}, ${phase} phase`,
    `${counted(total, 'operator')}, ${counted(weights.values, 'value')} in ${counted(weights.tensors, 'weight')}${unused}`,
    ...section('Inputs', report.inputs.map(tensorRow)),
    ...section('Outputs', report.outputs.map(tensorRow)),
    ...section(
      'Operators',
      operators.map(({ type, count, becomes }) => [type, String(count), nodeTypes(becomes) || 'a constant']),
    ),
    ...(report.pictures ? ['', report.pictures] : []),
    ...section(
      'Warnings',
      report.warnings.map((warning) => [warning]),
    ),
  ].join('\n');
}
