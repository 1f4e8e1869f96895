// The converter and the tasks know nothing of each other, and meet here.
import {
  convert as convertGraph,
  type Conversion,
  type ConvertOptions as GraphOptions,
} from './converters/convert.js';
import type { DragonGraph } from './converters/dragon-graph/dragon-graph.js';
import {
  create,
  type CreatedModel,
  type CreateOptions,
  type ModelKind,
} from './converters/pretrained/create.js';
import { checkValue, OBJECT, oneOf, required } from './graph/option-checks.js';
import { recordKnownTask } from './training/tasks/decide.js';
import { TASK_NAMES, type TaskName } from './training/tasks/table.js';

export interface ConvertOptions extends GraphOptions {
  /** What the model is for. By default the file names its task only where the graph leaves no doubt. */
  task?: TaskName;
}

/**
 * Converts a Dragon model to one ONNX file.
 * @param graph A GraphDef of either release, a Caffe net, a SeetaDet config or an ONNX file that Dragon exported, told apart by content.
 * @throws InputError, which lists every problem that it finds, by operator.
 */
export function convert(
  graph: Uint8Array | ArrayBuffer | string | DragonGraph,
  options: ConvertOptions = {},
): Conversion {
  checkValue('options', options, required(OBJECT));
  const { task, ...others } = options;
  checkValue('task', task, oneOf(TASK_NAMES));
  return convertGraph(graph, others, (model) => recordKnownTask(model, task));
}

/**
 * Makes a model to fine-tune: a pretrained ResNet or MobileNet, and random weights in the layers that its kind adds.
 * @throws InputError for a backbone of any other design.
 */
export function createModel(kind: ModelKind, options: CreateOptions): CreatedModel {
  return create(kind, options, (model) =>
    recordKnownTask(model, kind === 'classifier' ? 'classification' : undefined),
  );
}
