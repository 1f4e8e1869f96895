import { InputError, quote } from '../../../graph/errors.js';
import { unknownDims } from '../../../graph/shapes/dims.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { checkInputDescription } from '../../network/inputs/input-types.js';
import type { ArgumentValue, Dialect, Network, Operator, Phase } from '../../network/operator.js';
import { parseBinary } from '../protobuf/binary.js';
import { describeField, type Message } from '../protobuf/message.js';
import { WireReader } from '../protobuf/wire.js';
import { forwardPass } from './backward.js';
import { dialectOfOperators, DIALECTS } from './dialect.js';
import { ABSENT, GRAPH_DEF } from './schema.js';

type Arguments = Map<string, ArgumentValue>;

/** The releases number their fields differently, so at most one of the two schemas fits. */
export function readBinaryGraphDef(bytes: Uint8Array, requested?: Dialect): Network {
  const failures: { offset: number; error: unknown }[] = [];
  for (const dialect of DIALECTS) {
    const reader = new WireReader(bytes, 'The graph');
    let graph: Message;
    try {
      graph = parseBinary(reader, GRAPH_DEF[dialect]);
    } catch (error) {
      failures.push({ offset: reader.offset, error });
      continue;
    }
    if (graph.messages('op').some((operator) => operator.has('type'))) {
      return readGraphDef(graph, requested, dialect);
    }
  }
  throw failures.sort((a, b) => b.offset - a.offset)[0]?.error ?? noOperators();
}

function noOperators(): InputError {
  return new InputError('The graph has no operators: it is truncated, or is not a Dragon GraphDef.');
}

/** @param layout The release whose field numbers a binary file has. */
export function readGraphDef(graph: Message, requested?: Dialect, layout?: Dialect): Network {
  const args = readArguments(graph);
  const all = graph.messages('op').map(readOperator);
  const shown = layout ?? dialectOfFields(graph, args);
  const dialect = requested ?? shown ?? dialectOfOperators(all);
  const { operators, gradients, seeds } = forwardPass(all.map((op) => withAbsent(op, ABSENT[dialect])));
  const outputs = [...new Set(graph.strings('output'))];
  const network: Network = {
    name: graph.string('name') ?? '',
    dialect,
    phase: readPhase(args),
    operators,
    inputs: readInputs(graph, args),
    outputs: outputs.filter((name) => !gradients.has(name)),
    ...readTraining(graph, args, seeds),
    multipliers: new Map(),
    warnings: outputs
      .filter((name) => gradients.has(name))
      .map(
        (name) => `The output ${quote(name)} is a gradient and was left out. Use differentiate to get it.`,
      ),
  };
  if (outputs.length === 0) {
    network.warnings.push(
      'The graph lists no outputs. Dragon writes them last, so check that the file is whole.',
    );
  }
  if (shown && shown !== dialect) {
    network.warnings.push(`The graph looks like Dragon ${shown}'s, but was read as ${dialect}'s on request.`);
  }
  graph.ignore('graph_type', 'type', 'device_option');
  const [unknown] = graph.unread();
  if (unknown) throw new InputError(`${describeField(unknown)} is not part of a Dragon GraphDef.`);
  if (operators.length === 0) throw noOperators();
  return network;
}

function dialectOfFields(graph: Message, args: Arguments): Dialect | undefined {
  const hasUid = graph.messages('op').some((operator) => operator.has('uid'));
  if (graph.has('graph_type') || graph.has('gradient') || args.has('optimization_level') || hasUid) {
    return '2019';
  }
  return graph.has('type') || args.has('optimization') || args.has('grad_sources') ? '2024' : undefined;
}

function readOperator(operator: Message, index: number): Operator {
  operator.ignore('uid', 'device_option');
  const type = operator.string('type');
  const name = operator.string('name') || `${type ?? 'operator'}_${index + 1}`;
  if (!type) throw new InputError(`Operator ${quote(name)} of the graph has no type.`);
  const [inputs, outputs] = [operator.strings('input'), operator.strings('output')];
  return { name, type, inputs, outputs, args: readArguments(operator) };
}

function withAbsent(operator: Operator, absent: string): Operator {
  const blank = (name: string): string => (name === absent ? '' : name);
  return { ...operator, inputs: operator.inputs.map(blank), outputs: operator.outputs.map(blank) };
}

/** Dragon lets the last of two arguments with one name win. */
function readArguments(owner: Message): Arguments {
  return new Map(owner.messages('arg').map(readArgument));
}

function readArgument(argument: Message): [string, ArgumentValue] {
  const name = argument.string('name') ?? '';
  const scalars = [argument.float('f'), argument.int('i'), argument.string('s')];
  const lists = [argument.floats('floats'), argument.ints('ints'), argument.strings('strings')];
  const values = [...scalars.filter((value) => value !== undefined), ...lists.filter((list) => list.length)];
  if (values.length > 1) {
    throw new InputError(`${describeField(argument.fields[0])}: ${quote(name)} has values of several types.`);
  }
  return [name, values[0] ?? []];
}

/** The arguments that our saving script adds. Raise its version when their meaning changes. */
const SAVED_FORMAT = 1;

function savedList(args: Arguments, name: string): (string | number)[] {
  return [args.get(`dragon_onnx.${name}`) ?? []].flat();
}

function readInputs(graph: Message, args: Arguments): Network['inputs'] {
  const [format] = savedList(args, 'format');
  if (Number(format) > SAVED_FORMAT)
    throw new InputError(
      `The graph was saved in format ${format}, and this release reads up to ${SAVED_FORMAT}. Upgrade dragon-onnx.`,
    );
  const [types, ranks] = ['input_types', 'input_ranks'].map((name) => savedList(args, name));
  return new Map(
    graph.strings('input').map((name, i) => {
      const rank = ranks[i];
      if (rank !== undefined && !(Number.isInteger(rank) && Number(rank) <= 32))
        throw new InputError(
          `The graph gives the input ${quote(name)} the rank ${quote(String(rank))}. Save it again.`,
        );
      const dims = Number(rank) >= 0 ? unknownDims(Number(rank)) : undefined;
      return [name, checkInputDescription(name, { type: types[i] as DataType | undefined, dims })];
    }),
  );
}

function readPhase(args: Arguments): Phase {
  const phase = String(args.get('phase') ?? '').toLowerCase() || 'test';
  if (phase === 'train' || phase === 'test') return phase;
  throw new InputError(`The graph's phase must be TRAIN or TEST, not ${quote(String(args.get('phase')))}.`);
}

function readTraining(
  graph: Message,
  args: Arguments,
  seeds: Map<string, number>,
): Pick<Network, 'losses' | 'trainable'> {
  const requests = graph.messages('gradient');
  for (const request of requests) request.ignore('external');
  const costs = [
    ...requests.flatMap((request) => request.string('cost') || []),
    ...savedList(args, 'losses'),
  ].map(String);
  const sources = [args.get('grad_sources') ?? [], savedList(args, 'trainable')].flat().map(String);
  const trainable = [...new Set([...requests.flatMap((request) => request.string('wrt') || []), ...sources])];
  return {
    losses: costs.length > 0 ? new Map(costs.map((cost) => [cost, seeds.get(cost) ?? 1])) : seeds,
    trainable: trainable.length > 0 ? trainable : undefined,
  };
}
