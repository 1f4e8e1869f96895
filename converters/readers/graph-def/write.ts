import type { ArgumentValue, Dialect, Network, Operator } from '../../network/operator.js';
import type { Values } from '../protobuf/schema.js';
import { writeBinary, writeText } from '../protobuf/write.js';
import { words } from '../words.js';
import { ABSENT, GRADIENT_SEED, GRAPH_DEF } from './schema.js';

/** Dragon looks for these in an argument's float field, even when their value is whole. */
const FLOAT_ARGUMENTS = words(`
  alpha beta bias coef decrement defaults eps epsilon fx fy gamma high increment k keep_prob low max_value
  mean mean_values momentum power prob ratio scale scales shift slope spatial_scale std std_values value
  values`);

/** The forward operators, with the losses and trainable tensors that the network names. */
export function writeGraphDef(network: Network, format: 'text'): string;
export function writeGraphDef(network: Network, format: 'binary'): Uint8Array;
export function writeGraphDef(network: Network, format: 'text' | 'binary'): string | Uint8Array;
export function writeGraphDef(network: Network, format: 'text' | 'binary'): string | Uint8Array {
  const { dialect, losses, trainable = [] } = network;
  const args: Values[] = [{ name: 'phase', s: network.phase.toUpperCase() }];
  if (dialect === '2024' && trainable.length > 0) args.push({ name: 'grad_sources', strings: trainable });
  // Each schema picks out the fields that its release has.
  const graph: Values = {
    name: network.name,
    op: [...network.operators, ...seedOperators(network)].map((op) => toOperatorDef(op, dialect)),
    graph_type: '',
    type: '',
    arg: args,
    input: [...network.inputs.keys()],
    output: network.outputs,
    gradient: [...losses.keys()].flatMap((cost) => trainable.map((wrt) => ({ cost, wrt }))),
  };
  return (format === 'text' ? writeText : writeBinary)(graph, GRAPH_DEF[dialect]);
}

/** Only the first backward operator has a place for the weight of a loss. */
function seedOperators({ dialect, losses }: Network): Operator[] {
  const { type, weights } = GRADIENT_SEED[dialect];
  return Array.from(losses, ([loss, weight]) => ({
    name: `${loss}_seed`,
    type,
    inputs: [loss],
    outputs: [`${loss}_grad`],
    args: new Map([[weights, [weight]]]),
  }));
}

function toOperatorDef({ name, type, inputs, outputs, args }: Operator, dialect: Dialect): Values {
  const named = (tensor: string): string => tensor || ABSENT[dialect];
  return {
    input: inputs.map(named),
    output: outputs.map(named),
    name,
    type,
    arg: Array.from(args, ([key, value]) => ({ name: key, [fieldFor(type, key, value)]: value })),
  };
}

function fieldFor(operatorType: string, name: string, value: ArgumentValue): string {
  const values = [value].flat();
  const [text, float, int] = Array.isArray(value) ? ['strings', 'floats', 'ints'] : ['s', 'f', 'i'];
  if (typeof values[0] === 'string') return text;
  const isFlag = operatorType === 'Dropout' && name === 'scale';
  return (FLOAT_ARGUMENTS.has(name) && !isFlag) || !values.every(Number.isInteger) ? float : int;
}
