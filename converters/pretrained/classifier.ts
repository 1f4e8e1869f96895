import type { Network } from '../network/operator.js';
import type { Backbone } from '../readers/seetadet/parts/backbones/backbone.js';
import { activate, linear } from '../readers/seetadet/parts/layers.js';
import { Scope, type Blueprint } from '../readers/seetadet/parts/scope.js';
import { trainingOf } from '../readers/seetadet/read.js';
import { CLASSIFIER } from './defaults.js';

const [IMAGE, LOGITS] = ['image', 'logits'];

/** The widths of a classifier's last layers. */
export interface HeadWidths {
  hidden?: number;
  classes: number;
}

export function classifierNetwork(
  blueprint: Blueprint,
  backbone: Backbone,
  { hidden, classes }: HeadWidths,
): Network {
  const root = new Scope(blueprint);
  const head = root.at('head');
  const map = backbone(root.at('backbone'), { name: IMAGE, channels: 3 }, CLASSIFIER).at(-1)!;
  let x = head.apply('Flatten', head.apply('Pool', map, { mode: 'AVG', global_pool: true }), { axis: 1 });
  if (hidden) x = activate(head, linear(head.at('hidden'), x, hidden), 'Hardswish');
  return {
    name: 'classifier',
    dialect: '2024',
    phase: 'test',
    operators: blueprint.operators,
    inputs: new Map([[IMAGE, { type: 'float32', dims: ['batch', 3, 'height', 'width'] }]]),
    outputs: head.ops('Identity', [linear(head.at(LOGITS), x, classes).name], {}, [LOGITS]),
    losses: new Map(),
    ...trainingOf(blueprint),
    warnings: [],
  };
}
