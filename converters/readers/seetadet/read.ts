// SeetaDet saves no graph. Its config says which parts make the network, and its checkpoint holds their weights.
import type { Dim } from '../../../graph/model.js';
import { IMAGE_INFO, IMAGE_INFO_COLUMNS } from '../../../graph/metadata/detections.js';
import type { Network, Weights } from '../../network/operator.js';
import { unnest } from '../weights/nesting.js';
import { fitCheckpoint } from './checkpoint.js';
import { readConfig, type Config } from './config.js';
import { FAMILIES, type Detector } from './families.js';
import { buildFeatures, fixedSideOf, IMAGE, preprocessingOf } from './features.js';
import type { Backbone } from './parts/backbones/backbone.js';
import { Blueprint, Scope } from './parts/scope.js';

/** Adds the config's network to `blueprint`. */
export function buildDetector(blueprint: Blueprint, config: Config, backbone?: Backbone): Detector {
  const root = new Scope(blueprint);
  return FAMILIES[config.MODEL.TYPE](root, buildFeatures(root, config, backbone), config);
}

/** Which weights are trained. Those of one axis have no weight decay. */
export function trainingOf({ weights }: Blueprint): Pick<Network, 'trainable' | 'multipliers'> {
  const undecayed = [...weights].filter(([, { dims }]) => dims.length === 1);
  return {
    trainable: [...weights.keys()].filter((name) => weights.get(name)!.trainable),
    multipliers: new Map(undecayed.map(([name]) => [name, { learningRate: 1, weightDecay: 0 }])),
  };
}

/** `blueprint` learns which weights the network needs. `backbone` stands in for the one that the config names. */
export function detectorNetwork(config: Config, blueprint: Blueprint, backbone?: Backbone): Network {
  const { MODEL, TEST } = config;
  const { outputs, training } = buildDetector(blueprint, config, backbone);
  const side = fixedSideOf(config);
  const sides: Dim[] = side ? [side, side] : ['height', 'width'];
  return {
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
    ...trainingOf(blueprint),
    pictures: [preprocessingOf(config)],
    classes: MODEL.CLASSES.slice(1).map(String),
    detector: training,
    warnings:
      TEST.SCALES.length > 1
        ? [
            `SeetaDet joins the detections at all of TEST.SCALES. This model looks at the first only, ${TEST.SCALES[0]}.`,
          ]
        : [],
  };
}

export function readSeetaDet(text: string, checkpoint: Weights): { network: Network; weights: Weights } {
  const blueprint = new Blueprint((name) => checkpoint.get(name)?.dims);
  const network = detectorNetwork(readConfig(text), blueprint);
  const specs = blueprint.weights;
  return {
    network,
    weights: fitCheckpoint(
      unnest(checkpoint, (name) => specs.has(name)),
      specs,
    ),
  };
}
