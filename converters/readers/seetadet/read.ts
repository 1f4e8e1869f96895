// SeetaDet saves no graph. Its config says which parts make the network, and its checkpoint holds their weights.
import type { Dim } from '../../../graph/model.js';
import { IMAGE_INFO, IMAGE_INFO_COLUMNS } from '../../../graph/metadata/detections.js';
import type { Network, Weights } from '../../network/operator.js';
import { unnest } from '../weights/nesting.js';
import { fitCheckpoint } from './checkpoint.js';
import { readConfig, type Config } from './config.js';
import { FAMILIES } from './families.js';
import { buildFeatures, fixedSideOf, IMAGE, preprocessingOf } from './features.js';
import { Blueprint, Scope } from './parts/scope.js';

/** Adds the config's network to `blueprint`, and gives the names of its outputs. */
export function buildDetector(blueprint: Blueprint, config: Config): string[] {
  const root = new Scope(blueprint);
  return FAMILIES[config.MODEL.TYPE](root, buildFeatures(root, config), config);
}

export function readSeetaDet(text: string, checkpoint: Weights): { network: Network; weights: Weights } {
  const config = readConfig(text);
  const { MODEL, TEST } = config;
  const blueprint = new Blueprint((name) => checkpoint.get(name)?.dims);
  const outputs = buildDetector(blueprint, config);
  const specs = blueprint.weights;
  const side = fixedSideOf(config);
  const sides: Dim[] = side ? [side, side] : ['height', 'width'];
  const undecayed = [...specs].filter(([, { dims }]) => dims.length === 1);
  const network: Network = {
    name: MODEL.TYPE,
    dialect: '2024',
    phase: 'test',
    operators: blueprint.operators,
    inputs: new Map([
      [IMAGE, { type: 'uint8', dims: ['batch', ...sides, 3] }],
      [IMAGE_INFO, { type: 'float32', dims: ['batch', IMAGE_INFO_COLUMNS] }],
    ]),
    outputs,
    losses: new Map(),
    trainable: [...specs.keys()].filter((name) => specs.get(name)!.trainable),
    multipliers: new Map(undecayed.map(([name]) => [name, { learningRate: 1, weightDecay: 0 }])),
    pictures: [preprocessingOf(config)],
    classes: MODEL.CLASSES.slice(1).map(String),
    warnings:
      TEST.SCALES.length > 1
        ? [
            `SeetaDet joins the detections at all of TEST.SCALES. This model looks at the first only, ${TEST.SCALES[0]}.`,
          ]
        : [],
  };
  return {
    network,
    weights: fitCheckpoint(
      unnest(checkpoint, (name) => specs.has(name)),
      specs,
    ),
  };
}
